"""The procedure of Goldstein and de Valpine (2022) on the 12 species of the Hubbard Brook survey.

python benchmarks/goldstein_species.py [--replicates 99] [SPECIES ...]
"""

import argparse
import warnings

import pandas as pd
from harness import real_survey

import nmix_jax as nm
from nmix_jax.analysis.compare.select_family import nmixture_vs_glmm

COVARIATES = ["elev", "day", "tod"]


def main():
    table = pd.read_csv(real_survey("hubbard_brook.csv"))
    table[COVARIATES] = (table[COVARIATES] - table[COVARIATES].mean()) / table[COVARIATES].std()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("species", nargs="*", default=[name for name in table.columns if name.isupper()])
    parser.add_argument("--replicates", type=int, default=0, help="for the goodness of fit of the two best models")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nm.FitWarning)
    print("| Species | Counted | Best N-mixture | Best GLMM | GLMM's AIC less N-mixture's | Doubtful fits |")
    print("|---|---|---|---|---|---|")
    for species in arguments.species:
        found = nmixture_vs_glmm(
            nm.Survey.from_long(table, count=species),
            abundance="~ elev + I(elev^2)",
            visit_terms="~ day + tod",
            replicates=arguments.replicates,
            coordinates=("x", "y"),
            seed=1,
        )
        ranking, cells = found.table, [species, f"{table[species].sum():.0f}"]
        leaders = [ranking.index[ranking.index.str.startswith("GLMM") == glmm][0] for glmm in (False, True)]
        for name in leaders:
            tested = name in found.checks and found.checks[name].replicates
            cells.append(f"{name} (p = {found.checks[name].p_value:.2f})" if tested else name)
        cells.append(f"{ranking['aic'][leaders].diff().iloc[1]:.1f}")
        doubtful = ranking["status"][ranking["status"].isin(["unbounded", "not_converged"])]
        cells.append(", ".join(f"{name} {status}" for name, status in doubtful.items()))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
