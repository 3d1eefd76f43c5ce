"""Simulate a cohort at three sites, with confounding by indication and a known hazard ratio.

Older and sicker patients more often get the new drug, and bleed more whichever drug they take.
So the crude comparison makes a protective drug look harmful.

The outcome is rare enough that the marginal hazard ratio, which weighting estimates, is within
about 0.01 of the conditional one set here.
"""

from pathlib import Path

import numpy as np
import pandas as pd

HAZARD_RATIO = 0.7
SITES = {1: (3000, 66, 1.0), 2: (2000, 71, 1.3), 3: (1500, 63, 0.8)}  # rows, mean age, baseline


def simulate(rng: np.random.Generator, rows: int, mean_age: float, baseline: float) -> pd.DataFrame:
    age = rng.normal(mean_age, 9, rows).round()
    decades = (age - 67) / 10
    female = rng.random(rows) < 0.5
    diabetes = rng.random(rows) < 0.25 + 0.04 * decades
    kidney = np.digitize(rng.normal(0.3 * decades, 1, rows), [0.4, 1.3])
    leaning = -0.9 + 0.6 * decades + 0.7 * diabetes + 0.6 * kidney - 0.2 * female
    treated = rng.random(rows) < 1 / (1 + np.exp(-leaning))
    risk = 0.45 * decades + 0.5 * diabetes + 0.45 * kidney + np.log(HAZARD_RATIO) * treated
    onset = rng.exponential(6000 / (baseline * np.exp(risk)))
    end = np.minimum(rng.exponential(900, rows), 730)
    return pd.DataFrame(
        {
            "days": np.ceil(np.minimum(onset, end)).astype(int),
            "bleed": (onset <= end).astype(int),
            "treated": treated.astype(int),
            "age": age.astype(int),
            "female": female.astype(int),
            "diabetes": diabetes.astype(int),
            "kidney": np.array(["normal", "mild", "severe"])[kidney],
            "sbp": (131 + 4 * decades + 5 * diabetes + rng.normal(0, 14, rows)).round().astype(int),
        }
    )


def main(folder: Path) -> None:
    rng = np.random.default_rng(1)
    for site, shape in SITES.items():
        data = folder / f"site{site}" / "data"
        data.mkdir(parents=True, exist_ok=True)
        simulate(rng, *shape).to_csv(data / "cohort.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main(Path(__file__).parent)
