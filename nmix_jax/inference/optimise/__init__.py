"""Maximum likelihood: the search, and the verdict on where it ended."""
