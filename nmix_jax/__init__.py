"""N-mixture models in JAX: abundance from repeated, imperfect counts."""

import importlib.util

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in `__init__.pyi`. Each is imported on first use, so `nmix --help` needs no JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "plot":  # lazy_loader takes it for an attribute of `output`, which it is only once imported.
        importlib.import_module("nmix_jax.output.plot")
    elif name.isalpha() and importlib.util.find_spec(f"{__name__}.{name}"):  # Such as `nm.errors`.
        return importlib.import_module(f"{__name__}.{name}")
    return _load(name)
