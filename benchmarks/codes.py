"""A one-round study from coded records, with a cross-validated lasso and negative controls."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from figures import MILLION, Row, agreement, in_turn, megabytes, ratio, remarked
from harness import HERE, Cohort, Fitted, Keys, Request, simulate_once, together

PEOPLE, CONTROLS = 120_000, 50


def simulated(root: Path, people: int, sites: int) -> Cohort:
    folder = root / f"codes{people}at{sites}"
    simulate_once("simulate_codes.py", folder, people, sites)
    return Cohort(folder, 0, sites)


def study(controls: int) -> Keys:
    score = {"regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
    score |= {"independent_vars": "age", "force_vars": "age", "code_covariates": 365, "lasso": "cv"}
    cox = {"regr_type_cd": "cox", "dependent_vars": "days", "outcome_codes": "BLEED"}
    cox |= {"independent_vars": "treated", "strata_vars": "dp_cd"}
    cox |= {"ps_runid": "m0", "ps_weight": "overlap"}
    cox |= {"negative_controls": [f"NC{at + 1}" for at in range(controls)]}
    records = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
    return records | {"one_round": True, "runs": [score, cox]}


def ours(cohort: Cohort, controls: int = CONTROLS, **site_keys: object) -> Fitted:
    request = Request(cohort, study(controls), allow_expressions=True, **site_keys)
    fitted = request.run()
    return replace(fitted, estimates=fitted.estimates + request.column("controls", "Estimate"))


def codes(root: Path) -> Iterator[Row]:
    cohort = simulated(root, PEOPLE, 3)
    peer = together(["Rscript", HERE / "codes.R", cohort.folder, CONTROLS])
    base, wide = in_turn(lambda: ours(cohort), lambda: ours(cohort, 10 * CONTROLS))
    row = ratio("The study, in CPU time", base.cpu_seconds, peer.cpu_seconds, "R", 0.5)
    # The folds differ, and so do the penalties that they choose.
    yield remarked(row, agreement(base.estimates, json.loads(peer.output), 0.02))
    yield ratio("By the clock", base.seconds, peer.seconds, "R", 0.5)
    yield "Rounds", str(base.rounds), "1", base.rounds == 1
    peak = base.site_peak
    yield "A site's peak memory", megabytes(peak), "1,000 MB", peak <= 1000 * MILLION
    yield ratio("500 controls, in CPU time", wide.cpu_seconds, base.cpu_seconds, "50 controls", 2)


def codes_growth(root: Path) -> Iterator[Row]:
    small, large = (simulated(root, times * PEOPLE // 3, 1) for times in (1, 10))
    base, long, streamed = ours(small), ours(large), ours(large, memory_limit="1300MB")
    work = "10 times the people at one site, in CPU time"
    yield ratio(work, long.cpu_seconds, base.cpu_seconds, "40,000 people", 12)
    peaks = f"Peak {megabytes(streamed.site_peak)}, against {megabytes(long.site_peak)} without"
    same = agreement(streamed.estimates, long.estimates, 1e-8)
    yield "That site with `memory_limit: 1300MB`", f"{peaks}. {same}", "", True
