"""Compiling is most of the suite's time, so one run's processes share what they compile, and LLVM optimises little.

Set JAX_COMPILATION_CACHE_DIR to keep the code from one run to the next, and JAX_DISABLE_MOST_OPTIMIZATIONS=0 to
optimise it as for a user, which takes twice as long to compile. The notebooks and the reference cases run that way.
"""

import gc
import os
import shutil
import tempfile

import jax
import numpyro  # noqa: F401  Before any test imports ArviZ: see nmix_jax.inference.bayes.
import pytest

from tests import shapes

shapes.install()
gc.set_threshold(50_000)  # Tracing makes many objects, and JAX's caches make each full collection take a second.


def pytest_configure(config):
    # Named in pyproject.toml, this would import the package before its shapes could be checked.
    config.addinivalue_line("filterwarnings", "error::nmix_jax.errors.FitWarning")
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="nmix-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
            os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
            jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):
            # The quicker compiler that fits use (see nmix_jax.models.compiling), on one core, as the other is busy.
            flags = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a function, whether or not the cache then has its code."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def example_fit():
    import nmix_jax as nm

    return nm.fit(nm.Closed("~ forest + habitat", "~ wind"), nm.example_survey())
