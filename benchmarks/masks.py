"""A whole study under secure sums: found levels, Table 1, curves and the sites' own results."""

from collections.abc import Iterator
from pathlib import Path

from figures import MILLION, Row, agreement, in_turn, megabytes, ratio, remarked
from harness import Cohort, Fitted, Keys, Request, study


def whole_study(cohort: Cohort, km_unit: int) -> Keys:
    curves = {"km_var": "treated", "km_unit": km_unit, "risk_times": [360, 720, 1800]}
    keys = study(cohort, 1, ps_weight="overlap", **curves)
    score = keys["runs"][0]
    score["independent_vars"].append("diagnosis")
    score["class_vars"] = "diagnosis"
    return keys


def under_masks(cohort: Cohort, keys: Keys) -> Fitted:
    """A time or a size is worth nothing if a part of the study was held back."""
    request = Request(cohort, keys | {"secure_sums": True, "site_results": True}, signed=True)
    fitted = request.run()
    tables = request.exchange / "msoc"
    for name in ("m1_km", "m1_risk", "m1_table1", "m1_site_est", "m0_ps_fit"):
        if not (tables / f"{name}.csv").exists():
            raise SystemExit(f"The masked study has no table {name}. See {tables}.")
    return fitted


def masked_study(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, MILLION, flags=20, outcomes=1)
    keys = whole_study(cohort, km_unit=30)
    clear, masked = in_turn(lambda: Request(cohort, keys).run(), lambda: under_masks(cohort, keys))
    row = ratio("1M rows at three sites", masked.seconds, clear.seconds, "in the clear", 1.5)
    rounds = f"{masked.rounds} rounds against {clear.rounds}"
    yield remarked(row, f"{rounds}. {agreement(masked.estimates, clear.estimates, 1e-9)}")
    yield ratio("The same, in CPU time", masked.cpu_seconds, clear.cpu_seconds, "in the clear", 1.5)


def masked_reply(root: Path) -> Iterator[Row]:
    cohort = Cohort.of_claims(root, 200_000, sites=50, outcomes=1)
    reply = under_masks(cohort, whole_study(cohort, km_unit=1)).largest_reply
    work = "Largest reply with 50 sites, 300 flags and steps of one day"
    yield work, megabytes(reply), "20 MB", reply <= 20 * MILLION
