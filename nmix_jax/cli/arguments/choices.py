"""The names that the help lists. Their registries import JAX or pandas, so a test holds these copies equal to them."""

CHOICES = {
    "model": "closed, temporary-emigration, open, multistate, stage-structured, metapopulation, epidemic, glmm",
    "mixture": "poisson, negbin, zip",
    "dynamics": "constant, autoreg, notrend, trend, ricker, gompertz, independent",
    "likelihood": "exact, normal-transitions, gaussian",
    "family": "poisson, negbin",
    "observation": "binomial, betabinomial, presence, poisson, removal, histories, distance, distance-removal, "
    "time-to-detection",
    "distribution": "exponential, weibull",
    "transect": "point, line",
    "key": "halfnormal, exponential, hazard, uniform",
    "units": "m, km",
    "density_per": "ha, km2, m2",
    "normalise": "source, destination, none",
    "criterion": "aic, aicc, bic, qaic, qaicc",
    "residuals": "marginal, site_sum, observation",
}
ROLES = ("site", "season", "visit", "category", "count")
