"""Importing the package has no side effects, and its names load on first use."""

import subprocess
import sys

import pytest

import nmix_jax as nm

SCRIPT = """
import sys, jax
before = dict(jax.config.values)
from nmix_jax import *
print([name for name, value in before.items() if jax.config.values[name] != value])
print([name for name in ("numpyro", "arviz", "matplotlib", "formulaic", "scipy.special") if name in sys.modules])
print(jax.live_arrays())  # One made at import would be a tracer, if a name's first use were under jit.
"""


def test_import_changes_no_jax_setting_and_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "[]", "[]"]


def test_the_public_names():
    assert {"fit", "Fit", "enable_cache", "kernels", "plot"} <= set(nm.__all__) <= set(dir(nm))
    assert [name for name in nm.__all__ if not callable(getattr(nm, name))] == ["kernels", "plot"]
    with pytest.raises(AttributeError, match="fitt"):
        _ = nm.fitt


def test_numpyro_stays_whole_when_arviz_is_imported_first():
    script = """
import arviz, nmix_jax as nm
nm.prior_check(nm.Closed(), nm.example_survey(), seed=1)
import numpyro
with numpyro.handlers.trace() as sites:
    numpyro.factor("own", 1.0)
print(*sites)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split() == ["own"]


def test_any_name_can_be_the_first_used():
    script = """
import sys, nmix_jax
for name in nmix_jax.__all__:
    for module in [module for module in sys.modules if module.startswith("nmix_jax")]:
        del sys.modules[module]
    getattr(__import__("nmix_jax"), name)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
