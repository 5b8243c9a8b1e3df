"""`jax.jit` for the functions whose compilation is most of a small job."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax

_OPTIONS: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    # XLA's earlier CPU code generator compiles these likelihoods in about 0.6 of the time, and they run about as
    # fast. Later versions of JAX no longer have it.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
    # This pass splits every long sum in two, which adds a quarter to the compilation and saves no time on a block.
    _OPTIONS["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
# With an accelerator's plugin installed, LLVM's level would apply to it too, where it is unmeasured.
_HASTE = {} if find_spec("jax_plugins") or find_spec("libtpu") else {"xla_backend_optimization_level": 1}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` for calls from Python. The result cannot be called inside another `jit`."""
    return jax.jit(function, compiler_options=_OPTIONS, **options)


def search_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`quick_jit` at LLVM's first level, for the derivatives that a search calls a few dozen times.

    They compile sooner and run as fast. It does not suit a sampler, whose loop then takes nearly three times as long.
    """
    return jax.jit(function, compiler_options=_OPTIONS | _HASTE, **options)
