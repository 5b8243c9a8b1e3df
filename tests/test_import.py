"""Importing the package has no side effects."""

import subprocess
import sys

SCRIPT = """
import sys, jax
before = dict(jax.config.values)
import nmix_jax
print([name for name, value in before.items() if jax.config.values[name] != value])
print([name for name in ("numpyro", "arviz", "matplotlib", "formulaic") if name in sys.modules])
"""


def test_import_changes_no_jax_setting_and_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "[]"]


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
