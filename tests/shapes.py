"""Checks the package's jaxtyping shapes at every call. Under `jit` that is once, as the function is traced."""

from typing import get_args

from beartype import beartype
from jaxtyping import AbstractArray, install_import_hook

PACKAGES = ["nmix_jax.kernels", "nmix_jax.models", "nmix_jax.inference"]


def install():
    """Call this before `nmix_jax` is first imported."""
    install_import_hook(PACKAGES, "tests.shapes.check")


def check(function):
    """beartype, for the annotations that hold a shape. The others are left to mypy, which costs the tests nothing."""
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
    return beartype(function) if function.__annotations__ else function


def has_shape(hint):
    return (isinstance(hint, type) and issubclass(hint, AbstractArray)) or any(map(has_shape, get_args(hint)))
