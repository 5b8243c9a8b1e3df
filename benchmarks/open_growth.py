"""How the exact open fit's cost grows with abundance, on Parker's design with recruitment at 4% of λ."""

import tempfile
from pathlib import Path

from harness import duration, ours, print_table
from parker_simulation import parker_survey

CALL = "nm.fit(nm.Open(), survey)"


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for abundance in (1000, 10_000):
            table = Path(folder) / "counts.csv"
            parker_survey(1, abundance, 0.04 * abundance).to_frame().to_csv(table, index=False)
            fit = ours(table, CALL, 1)
            rows.append([f"λ = {abundance:,}", fit["status"], duration(fit["first"]), duration(fit["compiled"])])
    print_table(["Survey", "Status", "First fit", "Compiled"], rows)


if __name__ == "__main__":
    main()
