"""Studies from a site's own OMOP tables, beside the same from rows that were prepared."""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from codes import CONTROLS, study
from figures import MILLION, Row, agreement, in_turn, megabytes, ratio, remarked
from harness import HERE, Cohort, Fitted, Keys, Request, simulate_once, together

PEOPLE, CASES, DAYS = 2 * MILLION, 100_000, 1826


def simulated(root: Path, people: int) -> Cohort:
    simulate_once("simulate_raw.py", root / f"raw{people}", people)
    return Cohort(root / f"raw{people}", 0, 1)


def _fitted(cohort: Cohort, layout: Keys, of_score: Keys, **site_keys: object) -> Fitted:
    score, cox = study(CONTROLS)["runs"]
    cox |= {"dependent_vars": "days_treated", "outcome_codes": "DX:2101"}
    cox |= {"negative_controls": [f"DX:{3001 + at}" for at in range(CONTROLS)]}
    keys = layout | {"one_round": True, "runs": [score | of_score, cox]}
    request = Request(cohort, keys, allow_expressions=True, memory_limit="2GB", **site_keys)
    fitted = request.run()
    return replace(fitted, estimates=fitted.estimates + request.column("controls", "Estimate"))


def from_raw_tables(cohort: Cohort) -> Fitted:
    layout = {"treated_codes": "RX:1100+", "untreated_codes": "RX:1200+", "reg_ds_in": None}
    return _fitted(cohort, layout | {"washout": 365, "refill_gap": 30}, {}, data_model="omop")


def from_prepared_files(cohort: Cohort) -> Fitted:
    layout = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
    return _fitted(cohort, layout | {"index_var": "index_dt"}, {"exclude_codes": "RX:1101 RX:1201"})


def raw_tables(root: Path) -> Iterator[Row]:
    small, large = simulated(root, PEOPLE // 10), simulated(root, PEOPLE)
    prepared = Cohort(root / "prepared", 0, 1)
    command = [HERE / "raw_peer.py", large.folder / "data1", prepared.folder / "data1"]
    sql, peer = together([sys.executable, *command]), from_prepared_files(prepared)
    ours, base = from_raw_tables(large), from_raw_tables(small)
    of_peer = "the SQL and the study of its files"
    row = ratio("2M people and 100M records", ours.seconds, sql.seconds + peer.seconds, of_peer, 3)
    yield remarked(row, agreement(ours.estimates, peer.estimates, 0.02))
    yield ratio("In CPU time", ours.cpu_seconds, sql.cpu_seconds + peer.cpu_seconds, "those")
    peak = ours.site_peak
    yield "Peak under `memory_limit: 2GB`", megabytes(peak), "2,000 MB", peak <= 2000 * MILLION
    yield ratio(
        "10 times the people, in CPU time", ours.cpu_seconds, base.cpu_seconds, "200,000", 12
    )


def _series(root: Path, cases: int, days: int, season: bool, *split: str) -> Fitted:
    simulate_once(
        "simulate_series.py", folder := root / f"series{cases}x{days}", cases, days, *split
    )
    run = {"regr_type_cd": "sccs", "treated_codes": "RX:1101", "outcome_codes": "DX:2101"}
    run |= {"windows": {"treated": "0 end", "before": "-30 -1"}, "washout": 0, "refill_gap": 30}
    keys = {"runs": [run | {"age_bands": "60 70 80", "season": season}]}
    return Request(Cohort(folder, 0, 3), keys, allow_expressions=True, data_model="omop").run()


def case_series(root: Path) -> Iterator[Row]:
    (ours,) = in_turn(lambda: _series(root, CASES, DAYS, True, "split"))
    peer = together(["Rscript", HERE / "series.R", root / f"series{CASES}x{DAYS}"])
    seconds, *estimates = json.loads(peer.output)
    row = ratio("100,000 cases, with age and season", ours.seconds, seconds, "`clogit`", 1 / 3)
    yield remarked(row, agreement(ours.estimates[:2], estimates, 1e-6))
    yield ratio("In CPU time", ours.cpu_seconds, seconds, "that")
    yield "A site's peak memory", megabytes(ours.site_peak), "", True
    few = _series(root, CASES // 10, DAYS, True)
    yield ratio("10 times the cases, in CPU time", ours.cpu_seconds, few.cpu_seconds, "10,000", 10)
    short, long = (_series(root, CASES, days, False) for days in (DAYS, 10 * DAYS))
    row = ratio(
        "10 times the days, without season", long.cpu_seconds, short.cpu_seconds, "5 years", 2
    )
    yield remarked(row, f"Peaks of {megabytes(long.site_peak)} and {megabytes(short.site_peak)}")
