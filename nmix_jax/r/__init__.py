"""The package from R: `nmix.R` is the R side, and `bridge` the Python side."""

from pathlib import Path

script = str(Path(__file__).with_name("nmix.R"))
"""The file for R to `source`."""
