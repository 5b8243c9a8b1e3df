"""The declarations of the commands need no JAX, and agree with the code that does."""

import argparse
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from nmix_jax.analysis.compare.criteria import CRITERIA
from nmix_jax.analysis.goodness_of_fit.residuals import KINDS
from nmix_jax.cli import main
from nmix_jax.cli.arguments import choices
from nmix_jax.cli.arguments.subcommands import add_commands
from nmix_jax.cli.commands import observation_options
from nmix_jax.data.tables.source import ROLES
from nmix_jax.models.glmm import FAMILIES
from nmix_jax.models.mixtures import MIXTURES
from nmix_jax.models.observations.distance import KEYS, METRES, SQUARE_METRES, TRANSECTS
from nmix_jax.models.observations.time_to_detection import DISTRIBUTIONS
from nmix_jax.models.open.dynamics import DYNAMICS
from nmix_jax.models.open.model import LIKELIHOODS
from nmix_jax.models.registry import MODELS
from nmix_jax.models.spatial.landscape import NORMALISATIONS

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
LAUNCHERS = {
    "nmix": f"sys.exit(pkgutil.resolve_name({PROJECT['scripts']['nmix']!r})())",
    "python -m": "runpy.run_module('nmix_jax', run_name='__main__')",
}
SCRIPT = """
import pkgutil, runpy, sys
for line in sys.argv[1:]:
    sys.argv = ["nmix", *line.split()]
    try:
        {launch}
    except SystemExit as stop:
        print("status", stop.code)
print("imported", *sorted({{"jax", "numpy", "pandas"}} & set(sys.modules)))
"""


def parsers():
    commands = argparse.ArgumentParser().add_subparsers()
    add_commands(commands)
    return commands.choices


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_help_and_usage_errors_import_nothing_slow(launcher):
    answered = ["--help", "--version", *(f"{command} --help" for command in parsers())]
    refused = ["", "fitt", "fit", "fit a.csv --nonsense", "sample a.csv --draws many"]
    script = SCRIPT.format(launch=LAUNCHERS[launcher])
    done = subprocess.run([sys.executable, "-c", script, *answered, *refused], capture_output=True, text=True)
    lines = [line for line in done.stdout.splitlines() if line.startswith(("status ", "imported"))]
    assert lines == ["status 0"] * len(answered) + ["status 2"] * len(refused) + ["imported"]


def test_every_command_names_a_function():
    assert all(callable(main._load(parser.get_default("run"))) for parser in parsers().values())


def test_the_help_lists_what_the_registries_hold():
    registries = {
        "model": MODELS,
        "mixture": MIXTURES,
        "dynamics": DYNAMICS,
        "likelihood": LIKELIHOODS,
        "family": FAMILIES,
        "observation": observation_options._NAMES,
        "distribution": DISTRIBUTIONS,
        "transect": TRANSECTS,
        "key": KEYS,
        "units": METRES,
        "density_per": SQUARE_METRES,
        "normalise": NORMALISATIONS,
        "criterion": CRITERIA,
        "residuals": KINDS,
    }
    assert {name: ", ".join(registry) for name, registry in registries.items()} == choices.CHOICES
    assert choices.ROLES == ROLES
