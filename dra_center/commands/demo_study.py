"""`dra-center demo --study`: a simulated drug-safety study at four sites, under secure sums.

Older and sicker patients more often get the new drug, and bleed more whichever drug they take.
So the crude comparison makes a protective drug look harmful.
"""

import shutil
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.csv

from dra_center.commands.demo import clear_for_demo
from dra_center.commands.rehearsal import approve_at_sites, make_keys
from dra_center.commands.run import conduct_and_print
from dra_center.protocol.results import REPORT
from dra_core.console.command import show
from dra_core.console.shipped import shipped
from dra_core.spec.request import Request, load_request

_NOTICE = (
    "A simulated study of 25,600 people at four sites. The new drug's true hazard ratio is 0.7 for "
    "bleeding,\nand 2 for liver injury. Every guard is at its default."
)
_SITES = {1: (12000, 66, 1.0), 2: (8000, 71, 1.3), 3: (5000, 63, 0.8), 4: (600, 69, 1.1)}
_INDICATIONS = {
    "atrial fibrillation": 0.62,
    "venous thrombosis": 0.3,
    "joint surgery": 0.0791,
    "heart valve": 0.0006,
    "antiphospholipid syndrome": 0.0002,
    "ventricular thrombus": 0.0001,
}
_SEED = 9


def _whole_days(days: np.ndarray) -> np.ndarray:
    return np.asarray(np.ceil(days).astype("timedelta64[D]"))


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
    start = np.datetime64("2019-01-01") + _whole_days(rng.randint(0, 1095, rows))

    def dates(days: np.ndarray) -> pa.Array:
        """Blank where the day comes after death, or after the records end."""
        return pa.array(start + _whole_days(days), mask=days > np.minimum(end, death))

    columns = {
        "drug": np.where(treated, "new", "usual"),
        "index_dt": start,
        "end_dt": start + _whole_days(end),
        "bleed_dt": dates(bleeding),
        "liver_dt": dates(injury),
        "death_dt": dates(death),
        "age": age.astype(int),
        "female": female.astype(int),
        "diabetes": diabetes.astype(int),
        "kidney": pa.array(
            np.array(["none", "mild", "severe"])[kidney], mask=rng.rand(rows) < 0.06
        ),
        "indication": rng.choice(list(_INDICATIONS), rows, p=list(_INDICATIONS.values())),
        "bmi": pa.array(rng.normal(27 + 2 * diabetes, 4).round(1), mask=rng.rand(rows) < 0.15),
        "transplant": (rng.rand(rows) < 0.0002).astype(int),
    }
    return pa.table(columns)


def _lay_out(folder: Path) -> Request:
    """The center's folder with its request, and each site's with its own rows and key."""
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
    path = shutil.copyfile(source / "bleeding.yaml", folder / "center" / "bleeding.yaml")
    request = load_request(path)
    make_keys(request, request.settings.test_sites)
    return request


def run_study(folder: Path) -> int:
    """As a network would: the sites approve, the design comes back, and then the results."""
    request = _lay_out(folder)
    click.echo(_NOTICE, err=True)
    approve_at_sites(request)
    show("\n1. Each site has approved the request. The page that it read is its approval.txt.")
    show("\n2. The design, blind to the results.")
    if code := conduct_and_print(request, once=True):
        return code
    report = request.settings.request_dir / "msoc" / REPORT
    design = shutil.copyfile(report, folder / "center" / "design.html")
    show("\n3. The results, once the request says `blind: false`.")
    text = request.path.read_text(encoding="utf-8")
    request.path.write_text(text.replace("blind: true", "blind: false"), encoding="utf-8")
    code = conduct_and_print(load_request(request.path))
    show(f"\nThe report on the design is {design}.\nThe full report is {report}.")
    return code
