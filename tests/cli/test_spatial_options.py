"""The flags of the spatial models become their constructors' arguments."""

import argparse

import pytest

from nmix_jax.cli.arguments.model import add_model_options, add_spatial_options
from nmix_jax.cli.commands.model_options import model_class
from nmix_jax.cli.commands.spatial_options import spatial_options_from
from nmix_jax.errors import InputError
from nmix_jax.models.spatial.epidemic import Epidemic
from nmix_jax.models.spatial.metapopulation import Metapopulation


def options(*words):
    parser = argparse.ArgumentParser()
    add_spatial_options(parser)
    return spatial_options_from(parser.parse_args(words))


def test_flags_build_the_same_models_as_python(tmp_path):
    (tmp_path / "pairs.csv").write_text("site,neighbour\n1,2\n")
    assert options() == {}
    given = options("--neighbours", str(tmp_path / "pairs.csv"), "--population", "people", "--no-include-self")
    assert Epidemic(**given) == Epidemic(neighbours=[(1, 2)], population="people", include_self=False)
    given = options("--coordinates", "x, y", "--max-distance", "2", "--normalise", "none")
    assert Metapopulation(**given) == Metapopulation(coordinates=("x", "y"), max_distance=2, normalise="none")


def test_a_spatial_models_own_flags_imply_it():
    def implied(words):
        parser = argparse.ArgumentParser()
        add_model_options(parser)
        return model_class(parser.parse_args(["--neighbours", "pairs.csv", "--survival", "1", *words.split()]))

    assert (implied("--transmission 1"), implied("--emigration 1")) == (Epidemic, Metapopulation)
    with pytest.raises(InputError, match="--model metapopulation or --model epidemic"):
        implied("")
