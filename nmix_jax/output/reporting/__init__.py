"""The HTML report: the checks behind its verdict, its sections, and its markup."""
