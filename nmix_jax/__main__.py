"""`python -m nmix_jax` is the `nmix` command."""

import sys

from nmix_jax.cli.main import main

sys.exit(main())
