import numpy as np
import pandas as pd
import pytest

from nmix_jax import InputError
from nmix_jax.data.tables.distances import bin_distances

VISITS = pd.DataFrame({"Site": ["b", "a", "a"], "visit": [1, 1, 2], "wind": [3.0, 1.0, 2.0]})
FOUND = pd.DataFrame({"site": list("aaaab"), "visit": 1, "distance": [0, 10, 10.1, 31, 30]})


def test_bands_include_their_far_edge_and_empty_visits_are_zeros():
    table = bin_distances(FOUND, VISITS, [0, 10, 30]).to_frame()
    assert table["count"].tolist() == [2, 1, 0, 0, 0, 1]
    assert table["category"].tolist() == [1, 2] * 3
    assert table["wind"].tolist() == [1, 1, 2, 2, 3, 3]


def test_a_row_can_stand_for_several_animals_and_the_plot_can_start_above_zero():
    assert bin_distances(FOUND.assign(count=[9, 2, 3, 9, 4]), VISITS, [5, 10, 30]).counts.tolist() == [2, 3, 0, 0, 0, 4]


def test_no_detections_are_all_zeros():
    assert bin_distances(FOUND[:0], VISITS, [0, 10]).counts.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("found", "visits", "message"),
    [
        (FOUND.assign(distance=[1, np.nan, 1, 1, 1]), VISITS, "row 1 has no distance"),
        (FOUND.assign(distance=-1), VISITS, "0 or more"),
        (FOUND.assign(distance=500), VISITS, "same units"),
        (FOUND.assign(visit=2), VISITS, "site 'b', visit 2"),
        (FOUND.drop(columns="visit"), VISITS, "visit column"),
        (FOUND.drop(columns="distance"), VISITS, "distance column"),
        (FOUND, VISITS.assign(visit=1), "duplicate rows for site 'a'"),
        (FOUND, VISITS.assign(count=1), "count column"),
    ],
)
def test_mistakes_are_refused(found, visits, message):
    with pytest.raises(InputError, match=message):
        bin_distances(found, visits, [0, 10, 30])


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rounding_does_not_carry_a_distance_past_its_break(kind):
    visits = pd.DataFrame({"site": range(5)})
    found = visits.assign(distance=np.array([0.3, 0.9, 0.901, 1.2, 1.8], kind))
    frame = bin_distances(found, visits, np.arange(1, 7) * 0.3).to_frame()
    assert frame.query("count > 0")["category"].tolist() == [1, 2, 3, 3, 5]
