import argparse

import pytest

from nmix_jax import InputError
from nmix_jax.cli.arguments.model import add_observation_options
from nmix_jax.cli.commands.observation_options import observation_from
from nmix_jax.models.observations.distance import Distance
from nmix_jax.models.observations.removal import Removal


def parse(line):
    parser = argparse.ArgumentParser()
    add_observation_options(parser)
    return observation_from(parser.parse_args(line.split()))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", None),
        ("--observation histories", "histories"),
        ("--observation removal --intervals 2,3,5", Removal([2, 3, 5])),
        ("--intervals minutes", Removal("minutes")),
        ("--breaks 0,25,50 --key hazard", Distance([0, 25, 50], key="hazard")),
        ("--breaks 0,1 --transect line --length 2.5", Distance([0, 1], "line", length=2.5)),
        (
            "--observation distance --breaks 0,1 --transect line --length km --units km --density-per km2",
            Distance([0, 1], "line", length="km", units="km", density_per="km2"),
        ),
    ],
)
def test_arguments_build_the_observation_model(line, expected):
    assert parse(line) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--observation distance", "needs --breaks"),
        ("--observation removal --key hazard", "--key belongs to --observation distance"),
        ("--breaks 0,far", "needs a number"),
        ("--observation distances", "Did you mean 'distance'"),
    ],
)
def test_mistakes_are_refused(line, message):
    with pytest.raises(InputError, match=message):
        parse(line)
