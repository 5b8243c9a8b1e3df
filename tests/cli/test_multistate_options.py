import argparse

import pytest

from nmix_jax.cli.arguments.model import add_multistate_options
from nmix_jax.cli.commands.multistate_options import multistate_options_from
from nmix_jax.errors import InputError


def options(*words):
    parser = argparse.ArgumentParser()
    add_multistate_options(parser)
    return multistate_options_from(parser.parse_args(words))


def test_states_and_stages_keep_their_order():
    assert options() == {}
    assert options("--states", "well, ill") == {"states": ["well", "ill"]}
    stages = options("--stages", "second=young, first=young,adult")["stages"]
    assert list(stages.items()) == [("second", "young"), ("first", "young"), ("adult", "adult")]


@pytest.mark.parametrize("words", ["--states a,,b", "--stages a=b,a=c", "--stages a=b=c", "--stages a=,b"])
def test_a_malformed_list_names_its_flag(words):
    with pytest.raises(InputError, match=words.split()[0]):
        options(*words.split())
