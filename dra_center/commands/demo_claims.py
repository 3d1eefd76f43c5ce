"""`dra-center demo --claims`: a biased estimate from simulated claims, and its calibration."""

import csv
import shutil
from pathlib import Path

import click
import numpy as np
import pyarrow.csv

from dra_center.commands.demo import clear_for_demo
from dra_center.commands.rehearsal import approve_at_sites
from dra_center.commands.run import conduct_and_print
from dra_center.commands.simulated_claims import TRUE_RATIO, Population
from dra_core.console.command import show
from dra_core.console.shipped import shipped
from dra_core.spec.request import Request, load_request

_NOTICE = (
    "Simulated claims of 30,000 people. Two sites hold OMOP's tables, and one Sentinel's.\n"
    f"The new drug's true hazard ratio for bleeding is {TRUE_RATIO}. But 60% of its users are\n"
    "frail, against 20% of the others, and no code says who. Frailty about triples every hazard,\n"
    "so a ratio comes out about 1.6 times too high, even for the 40 negative controls."
)
_SEED = 1
_SITES = (14_000, "omop"), (10_000, "sentinel"), (6_000, "omop")


def _lay_out(folder: Path) -> Request:
    """The center's folder with its request, and each site's with its tables."""
    clear_for_demo(folder)
    source = shipped("requests/claims")
    template = (source / "site.yaml").read_text(encoding="utf-8")
    population = Population(np.random.RandomState(_SEED), codes=500, records_each=15, controls=40)
    for site, (size, model) in enumerate(_SITES, 1):
        data = folder / f"site{site}" / "data"
        data.mkdir(parents=True)
        for name, table in population.lives(size).tables(model).items():
            pyarrow.csv.write_csv(table, data / f"{name}.csv")
        config = template.replace("dp_cd: 1", f"dp_cd: {site}").replace(": omop", f": {model}")
        data.with_name("site.yaml").write_text(config, encoding="utf-8")
    shutil.copyfile(source / "request.yaml", folder / "center" / "request.yaml")
    return load_request(folder / "center" / "request.yaml")


def _beside_the_truth(results: Path) -> str:
    lines = [f"{'The true hazard ratio':<32}{TRUE_RATIO:.2f}"]
    for label, table in (
        ("Weighted by the score", "p_est"),
        ("Calibrated by the controls", "calibration"),
    ):
        with (results / f"bleed_{table}.csv").open(encoding="utf-8") as file:
            (row,) = csv.DictReader(file)
        ratio, low, high = (float(row[name]) for name in ("HazardRatio", "HRLowerCL", "HRUpperCL"))
        verdict = "covers" if low <= TRUE_RATIO <= high else "misses"
        lines.append(f"{label:<32}{ratio:.2f} ({low:.2f} to {high:.2f}), which {verdict} it")
    return "\n".join(lines)


def run_claims(folder: Path) -> int:
    request = _lay_out(folder)
    click.echo(_NOTICE, err=True)
    approve_at_sites(request)
    show("\nEach site has approved the request. The page that it read is its approval.txt.")
    if code := conduct_and_print(request):
        return code
    results = request.settings.request_dir / "msoc"
    show(f"\n{_beside_the_truth(results)}\n\nThe report is {results / 'report.html'}.")
    return code
