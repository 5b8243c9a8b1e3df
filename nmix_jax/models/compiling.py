"""`jax.jit` for the functions whose compilation is most of a small job, and the cores to run them on."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax

_OPTIONS: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    # XLA's earlier CPU code generator compiles these likelihoods in about 0.6 of the time, and they run about as
    # fast. Later versions of JAX no longer have it.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
if find_spec("jax_plugins") is None and find_spec("libtpu") is None:
    # On a CPU, LLVM's higher levels add a quarter to the compilation and no speed. With an accelerator's plugin
    # installed the level would apply to it too, where it is unmeasured.
    _OPTIONS["xla_backend_optimization_level"] = 1


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` for calls from Python. The result cannot be called inside another `jit`."""
    return jax.jit(function, compiler_options=_OPTIONS, **options)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
