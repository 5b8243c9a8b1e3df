"""R's formulas: their syntax, their terms, and their encoding as columns."""
