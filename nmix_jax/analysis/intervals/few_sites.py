"""The limit on any standard error that is taken from the variation between sites."""

FEWEST_SITES = 10
"""Below this, a 95% interval of 1.96 such errors misses a mean about twice as often as it should, or more."""


def few_site_doubts(sites: int) -> list[str]:
    if sites >= FEWEST_SITES:
        return []
    return [
        f"These standard errors come from the variation between sites, and there are only {sites}. With fewer than "
        f"{FEWEST_SITES} sites they are often far too small."
    ]
