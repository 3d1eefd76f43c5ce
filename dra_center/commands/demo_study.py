"""`dra-center demo --study`: a simulated drug-safety study at four sites, signed and sealed.

Older and sicker patients more often get the new drug, and bleed more whichever drug they take.
So the crude comparison makes a protective drug look harmful.
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dra_center.commands.demo import clear_for_demo
from dra_center.commands.rehearsal import make_keys
from dra_core.console.shipped import shipped
from dra_core.spec.request import Request, load_request

NOTICE = (
    "A simulated study of 26,000 people at four sites. The new drug's true hazard ratio is 0.7 for "
    "bleeding,\nand 2 for liver injury. That is so rare that the smallest site can take part only "
    "under secure sums."
)
_REQUESTS = ("bleeding.yaml", "liver.yaml")
_SITES = {1: (12000, 66, 1.0), 2: (8000, 71, 1.3), 3: (5000, 63, 0.8), 4: (1000, 69, 1.1)}
_SEED = 9


def _simulated(rng: np.random.RandomState, rows: int, mean_age: float, baseline: float) -> pa.Table:
    age = rng.normal(mean_age, 9, rows).round()
    decades = (age - 67) / 10
    female = rng.rand(rows) < 0.5
    diabetes = rng.rand(rows) < 0.25 + 0.04 * decades
    kidney = np.digitize(rng.normal(0.3 * decades, 1, rows), [0.4, 1.3])
    leaning = -0.9 + 0.6 * decades + 0.7 * diabetes + 0.6 * kidney - 0.2 * female
    treated = rng.rand(rows) < 1 / (1 + np.exp(-leaning))
    frailty = baseline * np.exp(0.45 * decades + 0.5 * diabetes + 0.45 * kidney)
    bleeding = rng.exponential(12_000 / (frailty * 0.7**treated))
    injury = rng.exponential(700_000 / (frailty * 2.0**treated))
    death = rng.exponential(20_000 / frailty)
    end = np.minimum(rng.exponential(900, rows), 730)
    columns = {
        "days": np.ceil(np.min([end, bleeding, death], axis=0)),
        "status": np.argmin([end, bleeding, death], axis=0),
        "liver_days": np.ceil(np.min([end, injury, death], axis=0)),
        "liver": injury < np.minimum(end, death),
        "treated": treated,
        "age": age,
        "female": female,
        "diabetes": diabetes,
    }
    whole = {name: values.astype(np.int64) for name, values in columns.items()}
    return pa.table(whole | {"kidney": np.array(["normal", "mild", "severe"])[kidney]})


def lay_out_study(folder: Path) -> list[Request]:
    """The center's folder with its two requests, and each site's with its own rows and key."""
    clear_for_demo(folder)
    source = shipped("requests/safety")
    template = (source / "site.yaml").read_text(encoding="utf-8")
    rng = np.random.RandomState(_SEED)  # its stream is the same in every NumPy
    for site, shape in _SITES.items():
        data = folder / f"site{site}" / "data"
        data.mkdir(parents=True)
        pyarrow.csv.write_csv(_simulated(rng, *shape), data / "cohort.csv")
        config = template.replace("dp_cd: 1", f"dp_cd: {site}")
        data.with_name("site.yaml").write_text(config, encoding="utf-8")
    for name in _REQUESTS:
        shutil.copyfile(source / name, folder / "center" / name)
    requests = [load_request(folder / "center" / name) for name in _REQUESTS]
    make_keys(requests[0], requests[0].settings.test_sites)
    return requests
