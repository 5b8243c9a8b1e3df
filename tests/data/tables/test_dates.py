"""Years in labels and dates."""

from datetime import datetime

import numpy as np

from nmix_jax.data.tables.dates import full_years


def test_two_digit_years_are_read_as_the_standard_library_reads_them():
    expected = [datetime.strptime(f"{year:02}", "%y").year for year in range(100)]
    assert full_years(np.arange(100)).tolist() == [full_years(year) for year in range(100)] == expected
