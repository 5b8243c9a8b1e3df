"""Effects on detection, by the default quadrature and by the Laplace approximation, against a fine grid."""

import time
import warnings

import numpy as np
from harness import duration, print_table
from scipy import special, stats

import nmix_jax as nm

SURVEYS, SITES, VISITS = 12, 60, 4
TRUTH = {"abundance": np.log(3), "detection": -0.5}
Z, N = np.linspace(-8, 8, 801), np.arange(300)


def true_loglik(fit, by_visit):
    """At the fit's own estimates."""
    (log_mean, logit), sd = fit.coef, fit.variance_components()["estimate"].item()
    counts, weights = fit.survey.counts.reshape(SITES, VISITS).astype(int), stats.norm.pdf(Z) * (Z[1] - Z[0])
    chance = stats.binom.pmf(np.arange(counts.max() + 1)[:, None, None], N[:, None], special.expit(logit + sd * Z))
    given_n = [(chance[row] @ weights).prod(0) if by_visit else chance[row].prod(0) @ weights for row in counts]
    return np.log(np.array(given_n) @ stats.poisson.pmf(N, np.exp(log_mean))).sum()


def main():
    warnings.simplefilter("ignore", nm.FitWarning)
    rows, plan = [], nm.Survey.from_arrays(np.zeros((SITES, VISITS)))
    for group in ("site", "site:visit"):
        model = nm.Closed(detection=f"~ (1|{group})")
        surveys = [nm.simulate(model, plan, TRUTH, sd={f"detection|{group}": 1.5}, seed=i) for i in range(SURVEYS)]
        for method, quadrature in (("Default", None), ("Laplace", 1)):
            errors, times = [], []
            for survey in surveys:
                began = time.perf_counter()
                fit = nm.fit(model, survey, quadrature=quadrature)
                times.append(time.perf_counter() - began)
                if fit.status == "converged":
                    errors.append(abs(fit.loglik - true_loglik(fit, group != "site")))
            worst = f"{max(errors):.2g}" if errors else ""
            rows.append([f"(1\\|{group})", method, len(errors), worst, duration(times[0]), duration(np.median(times))])
    print_table(["Effect", "Method", "Converged", "Largest error", "First fit", "Median fit"], rows)


if __name__ == "__main__":
    main()
