"""A survey as a model sees it: rows, design matrices and random terms."""
