"""The data behind the saved answers. RandomState is used because its stream never changes."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

PROJECT = Path(__file__).parents[2]
RARE_COVARIATES = [*(f"x{n}" for n in range(10)), *(f"flag{n}" for n in range(49))]


@functools.cache
def rossi():
    return pd.read_csv(PROJECT / "requests/rossi/recid_dr.csv")


@functools.cache
def mixed():
    """Three unlike sites, with ties, and a column for every run key."""
    rng, n = np.random.RandomState(11), 480
    site = rng.choice([1, 2, 3], n, p=[0.5, 0.3, 0.2])
    age = (rng.normal(60, 10, n) + 4 * site).round(1)
    region = rng.choice(["north", "south", "east", "west"], n)
    region[(site == 3) & (region == "west")] = "north"
    dose = rng.gamma(2, 1, n).round(2)
    treated = rng.rand(n) < 1 / (1 + np.exp(-(age - 66) / 12 - 0.5 * (region == "east")))
    risk = 0.03 * (age - 60) - 0.5 * treated + 0.2 * dose + 0.4 * (region == "south") + 0.2 * site
    onset, end = rng.exponential(70 / np.exp(risk)), rng.uniform(5, 60, n)
    time = np.ceil(np.minimum(onset, end))
    return pd.DataFrame(
        {
            "dp_cd": site,
            "time": time,
            "event": (onset <= end).astype(int),
            "start": np.floor(time * rng.rand(n) * (rng.rand(n) < 0.6)),
            "treated": treated.astype(int),
            "age": age,
            "dose": dose,
            "region": region,
            "sex": rng.choice(["F", "M"], n),
            "w": rng.uniform(0.3, 2.5, n).round(3),
            "n": rng.choice([1, 1, 2, 3], n),
            "patient": site * 1000 + rng.randint(0, 70, n),
            "score": (3 + 0.1 * age - dose + rng.normal(0, 1, n) * (1 + dose)).round(3),
        }
    )


@functools.cache
def rare():
    """Matched pairs at eight sites. The last two have no events, and many flags are rare."""
    rng, sizes = np.random.RandomState(5), [6000, 4000, 3000, 2000, 600, 400, 300, 240]
    site = np.repeat(np.arange(1, 9), sizes)
    n = len(site)
    numbers = rng.normal(size=(n, 10)).round(2)
    flags = rng.rand(n, 49) < np.geomspace(0.3, 0.012, 49)
    treated = np.arange(n) % 2
    numbers[:, 0] += 0.5 * treated
    risk = -0.4 * treated + 0.3 * numbers[:, 0] + 0.4 * flags[:, 0]
    onset, end = rng.exponential(9000 / np.exp(risk)), rng.uniform(200, 700, n)
    onset[site >= 7] = np.inf
    frame = pd.DataFrame(np.hstack([numbers.round(2), flags]), columns=RARE_COVARIATES)
    return frame.assign(
        dp_cd=site,
        pair=np.concatenate([np.arange(size) // 2 for size in sizes]),
        treated=treated,
        time=np.ceil(np.minimum(onset, end)),
        event=(onset <= end).astype(int),
    )


COHORTS = {"rossi": rossi, "mixed": mixed, "rare": rare}
