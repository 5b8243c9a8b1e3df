"""How the exact open fit's cost grows with abundance, on Parker's design with recruitment at 4% of λ."""

import tempfile
from pathlib import Path

from harness import duration, ours, print_table, real_survey
from parker_simulation import parker_survey

CALL = "nm.fit(nm.Open(), survey)"


def main():
    fits = {"Murrelets": ours(real_survey("murrelet.csv"), CALL, 1)}
    with tempfile.TemporaryDirectory() as folder:
        for abundance in (1000, 10_000):
            table = Path(folder) / "counts.csv"
            parker_survey(1, abundance, 0.04 * abundance).to_frame().to_csv(table, index=False)
            fits[f"λ = {abundance:,}"] = ours(table, CALL, 1)
    rows, earlier = [], None
    for (label, fit), most in zip(fits.items(), ("", "5×", "20×"), strict=True):
        growth = [f"{fit[key] / earlier[key]:.1f}×" if earlier else "" for key in ("first", "compiled")]
        rows.append(
            [label, fit["status"], duration(fit["first"]), growth[0], duration(fit["compiled"]), growth[1], most]
        )
        earlier = fit
    print_table(
        ["Survey", "Status", "First fit", "Over the row above", "Compiled", "Over the row above", "At most"], rows
    )


if __name__ == "__main__":
    main()
