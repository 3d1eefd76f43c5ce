"""Random mixes of a request's keys, held to R's answers on the pooled rows.

Run it, with R's survival, glmnet and jsonlite, as: python tests/mixes/mixes.py FIRST_SEED COUNT

A seed makes one small network, and one request: a propensity run and several mixes. A mix must be
right, or be refused with a remedy. meanings.R defines the numbers. The exit code is 1 for a fault.
"""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from random import Random
from unittest.mock import patch

import numpy as np
import pandas as pd

from dra_center import api

MIXES_IN_A_REQUEST = 5
TOLERANCE = 2e-5
STAGES = "I II III IV"
RARE_STAGES = ["V", "VI"]
OPEN_POLICY = {
    "min_count_per_grp": 1,
    "min_count_per_term": 1,
    "min_count_dropped": 0,
    "max_terms_per_row": 1,
    "allow_event_times": True,
}
RECORDS = {"records_in": "claims", "person_var": "pid", "code_var": "code", "day_var": "day"}
CONDITIONS = {
    "Older": "age >= 52",
    "Tested": "lab > -0.7",
    "Clean": 'not has("X*", -190, -1)',
    "Elsewhere": 'region ^= "west"',
}
DERIVED = {"diabetes": 'has("E1*", -365, 0)'}


def site_data(rng, site, size, layout, quirks):
    """A site's cohort and its records. Only site 1 has stage IV, and site 3 is all in the west."""
    age, lab, flag = rng.normal(60, 11, size), rng.normal(0, 1, size), rng.binomial(1, 0.4, size)
    treated = rng.binomial(1, 1 / (1 + np.exp(0.5 - (age - 60) / 25 - lab / 3 - flag / 2)))
    event = rng.exponential(500 * np.exp(0.4 * treated - (age - 60) / 40))
    ends = np.array([rng.uniform(100, 900, size), event, rng.exponential(1500, size)])
    rows = pd.DataFrame(
        {
            "dp_cd": site,
            "pid": site * 1000 + np.arange(size),
            "clinic": site * 1000 + rng.integers(0, 25, size),
            "region": "west" if site == 3 else rng.choice(["east", "west"], size, p=[0.85, 0.15]),
            "treated": treated,
            "arm": np.where(treated, "A", "B"),
            "age": age,
            "lab": np.where(rng.random(size) < 0.15, np.nan, lab),
            "flag": flag,
            "sex": rng.choice(["F", "M"], size),
            "stage": rng.choice(STAGES.split()[: 4 if site == 1 else 3], size),
            "grade": rng.choice(["high", "low", None], size, p=[0.4, 0.4, 0.2]),
            "start": 0,
            "days": 3 * np.ceil(ends.min(0) / 3),
            "status": ends.argmin(0),
            "ill": rng.binomial(1, 0.3 + 0.1 * treated),
            "wt": rng.uniform(0.5, 2, size),
            "fq": rng.choice([1, 1, 2, 3], size),
        }
    )
    if "rare levels" in quirks and size > 100:
        rows.loc[:7, "stage"] = RARE_STAGES * 4
    if "rare events" in quirks:
        rows.loc[(rows.status == 1) & (rng.random(size) > 0.3 / site**2), "status"] = 0
    if layout == "late":
        rows["start"] = rng.choice([0, 0, 10, 40], size)
    if layout == "split":
        cut = rng.choice([50, 120, 250], size)
        long = rows.days > cut
        earlier = rows.assign(days=cut, status=rows.ill * ("recurrences" in quirks))[long]
        rows = pd.concat([rows.assign(start=np.where(long, cut, 0)), earlier])
    codes = ["E10", "E11", "X1", "K92.0", "K92.1", "L60", "H61.2", "M72"]
    records = pd.DataFrame(
        {
            "pid": site * 1000 + rng.integers(0, size, 4 * size),
            "code": rng.choice(codes, 4 * size),
            "day": rng.integers(-200, 500, 4 * size),
        }
    )
    return rows.sample(frac=1, random_state=rng), records


class Request:
    """One seed's data, policy and runs."""

    def __init__(self, seed):
        self.seed, self.random = seed, Random(seed)
        pick, chance = self.random.choice, self.chance
        self.layout = pick(["plain", "plain", "plain", "late", "split", "split", "clinics"])
        self.guards = pick(["open", "open", "open", "default", "cells"])
        self.is_blind_first, self.is_secure = chance(0.25), chance(0.55)
        self.policy = {"allow_expressions": True} | {
            "open": OPEN_POLICY,
            "default": {},
            "cells": {"min_cell_size": 11},
        }[self.guards]
        self.policy["row_files"] = False
        if chance(0.2):
            self.policy["memory_limit"] = "1MB"
        self.common = dict(RECORDS)
        if self.is_secure:
            self.common |= {"secure_sums": True, "site_results": chance(0.6)}
        if chance(0.2):
            self.common["Freq"] = "fq"
        self.is_tiny = chance(0.2) and (self.is_secure or self.guards == "open")
        sizes = [150, 130, 110] + [9] * self.is_tiny
        rng, scale = np.random.default_rng(seed), 1 if self.guards == "open" else 2
        can_be_rare = self.is_secure or self.guards == "open"
        self.quirks = self.some(0.3, ["recurrences"] + ["rare levels", "rare events"] * can_be_rare)
        data = [
            site_data(rng, site, size * scale, self.layout, self.quirks)
            for site, size in enumerate(sizes, 1)
        ]
        self.sites, self.records = zip(*data, strict=True)
        self.score = self.propensity_run()
        self.runs = [self.score, *(self.mix(f"mix{n}") for n in range(MIXES_IN_A_REQUEST))]

    def chance(self, share):
        return self.random.random() < share

    def some(self, share, items):
        return [item for item in items if self.chance(share)]

    def finished(self, run, conditions):
        """Adds the keys that follow from the run's columns."""
        columns = run["independent_vars"] + run.get("describe_vars", [])
        if classes := [name for name in ("arm", "stage", "grade") if name in columns]:
            run["class_vars"] = classes
        if "stage" in classes and self.chance(0.25):
            run["class_levels"] = {
                "stage": " ".join(RARE_STAGES * ("rare levels" in self.quirks) + [STAGES])
            }
        if "diabetes" in columns:
            run["derive"] = DERIVED
        if conditions:
            run["where"] = {label: CONDITIONS[label] for label in conditions}
        return self.common | run

    def propensity_run(self):
        pick, chance = self.random.choice, self.chance
        terms = ["age", "flag", *self.some(0.5, ["lab", "stage", "grade", "diabetes"])]
        run = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
        run["independent_vars"] = terms
        if chance(0.2):
            run |= {"dependent_vars": "arm", "event_lev": pick("AB")}
        elif chance(0.25):
            run["event_lev"] = 0
        if chance(0.15):
            run["Weight"] = "wt"
        if chance(0.55):
            run["missing_covariates"] = "indicator"
        if chance(0.7):
            run |= {"by_site": True, "one_round": True}
            penalty = "ridge" if self.is_tiny else pick(["ridge", "lasso", "lasso", None])
            if penalty == "ridge":
                run["ridge"] = 1.5
            if penalty == "lasso":
                run |= {"lasso": pick([0.003, 0.01]), "force_vars": ["age"]}
            if penalty and chance(0.3):
                run |= {"code_covariates": 100, "exclude_codes": "X*"}
        elif "missing_covariates" not in run and chance(0.3):
            run["ridge"] = 1.5
        if chance(0.25):
            run["splines"] = pick(
                [{"age": [52, 60, 68]}, {"lab": [-1, 0, 1]}][: 1 + ("lab" in terms)]
            )
        if chance(0.25):
            run["interactions"] = ["flag*" + pick([t for t in terms if t not in ("flag", "stage")])]
        if self.layout == "split":
            run["id_var"] = "pid"
        return self.finished(run, self.some(0.1, ["Older", "Clean", "Elsewhere"]))

    def design(self):
        pick, chance = self.random.choice, self.chance
        can_match = "Freq" not in self.common and self.layout in ("plain", "late")
        kind = pick(["weights", "weights", "strata", "none"] + ["match"] * 3 * can_match)
        if kind == "none":
            return {"exposure_var": "treated"}
        keys = {"ps_runid": "ps"}
        if chance(0.3):
            keys["ps_trim"] = pick(["overlap", 0.25])
        if kind == "weights":
            keys["ps_weight"] = pick(["ate", "att", "overlap", "stabilized"])
            return keys | ({"ps_truncate": 0.3} if chance(0.15) and "ps_trim" not in keys else {})
        if kind == "strata":
            return keys | {"ps_strata": pick([3, 5]), "ps_weight": pick(["ate", "att"])}
        keys |= {"ps_match": pick([1, 2]), "ps_caliper": pick([0.2, 0.5])}
        return keys | ({"ps_exact": pick([["sex"], ["flag", "stage"]])} if chance(0.5) else {})

    def mix(self, name):
        pick, chance = self.random.choice, self.chance
        run = {"RunID": name, **self.design()}
        term = "treated" if "exposure_var" in run else self.score["dependent_vars"]
        terms = [term] + (["age", *self.some(0.4, ["flag", "stage", "lab"])] if chance(0.3) else [])
        run |= {
            "independent_vars": terms,
            "describe_vars": ["age", "lab", "flag", "stage", "grade"],
        }
        if "age" in terms and chance(0.3):
            run["splines"] = {"age": [52, 60, 68]}
        if "flag" in terms and chance(0.5):
            run["interactions"] = [pick(["flag*age", f"{term}*flag"])]
        if "age" in terms and chance(0.3):
            run["ridge"] = 2
        if chance(0.2):
            run["Weight"] = "wt"
        if chance(0.15):
            run["robust"] = True
        if chance(0.35):
            run["subgroups"] = pick([{"sex": ["F", "M"]}, {"grade": ["high", "low"]}])
        if self.layout in ("split", "clinics"):
            run["id_var"] = "pid" if self.layout == "split" else "clinic"
        if self.layout != "split" and chance(0.15):
            family = pick(["logistic", "poisson"] + ["linear"] * ("ridge" not in run))
            run |= {"regr_type_cd": family, "dependent_vars": "ill"}
        else:
            run |= self.cox_keys(run)
        return self.finished(run, self.some(0.1, CONDITIONS))

    def cox_keys(self, run):
        pick, chance = self.random.choice, self.chance
        keys = {"regr_type_cd": "cox", "dependent_vars": "days", "time_per_year": 365.25}
        keys["ties"] = pick(["breslow", "efron"])
        is_by_site = self.is_secure or self.guards != "open" or chance(0.85)
        strata = ["dp_cd"] * is_by_site + self.some(0.2, ["sex"])
        if is_by_site and ("ps_match" in run or run.get("ps_weight") == "ate") and chance(0.3):
            strata += ["ps_set"] * ("ps_match" in run or "ps_strata" in run)
            keys |= {"ps_weight": "none"} if "ps_strata" in run else {}
        if strata:
            keys["strata_vars"] = strata
        if self.layout in ("late", "split"):
            keys["entry_var"] = "start"
        if chance(0.3):
            keys["outcome_codes"] = "K92*"
        elif chance(0.35):
            keys |= {"censoring_var": "status", "censoring_lev": "0 2"}
        else:
            keys |= {"censoring_var": "status", "competing_lev": 2}
            if is_by_site and chance(0.05 if "entry_var" in keys else 0.7):
                keys["fine_gray"] = True
        optional = {"max_time": 400, "time_unit": 10, "periods": pick([[180], [90, 180]])}
        keys |= {key: optional[key] for key in self.some(0.35, optional)}
        if chance(0.4) and not (self.layout == "split" and "recurrences" in self.quirks):
            is_flipped = "ps_runid" in run and self.score["dependent_vars"] == "arm"
            keys |= {"km_var": "arm" if is_flipped else "treated", "km_unit": 30}
            keys["risk_times"] = [180, 360]
        needs_rounds = "km_var" in keys and ("id_var" in run or "entry_var" in keys)
        if (
            is_by_site
            and run["independent_vars"] == ["treated"]
            and not needs_rounds
            and chance(0.8)
        ):
            keys["one_round"] = True
            if chance(0.5) and "fine_gray" not in keys:
                keys["negative_controls"] = ["L60", "H61*"]
        return keys

    def save(self, folder):
        folder.mkdir()
        pd.concat(self.sites).to_csv(folder / "rows.csv", index=False)
        pd.concat(self.records).to_csv(folder / "records.csv", index=False)
        asked = {"runs": self.runs, "merges": self.is_secure and self.guards != "open"}
        (folder / "mixes.json").write_text(json.dumps(asked), encoding="utf-8")

    def rehearse(self, runs):
        sites = [rows.drop(columns="dp_cd") for rows in self.sites]
        with blind_first() if self.is_blind_first else contextlib.nullcontext():
            return api.rehearse(sites, runs, policy=self.policy, records=self.records)

    def results(self):
        """Each run's result, or the words in which the center refused its keys."""
        runs, refused = {run["RunID"]: run for run in self.runs}, {}
        while len(runs) > 1:
            try:
                return refused | self.rehearse(list(runs.values()))
            except api.ConfigError as error:
                named = re.search(r"mix\d", str(error))
                for name in [named[0]] if named else list(runs):
                    refused[name] = str(error)
                    del runs[name]
        return refused


@contextlib.contextmanager
def blind_first():
    """Makes a rehearsal conduct its request blind, and then again with blind lifted."""
    conduct, parse = api.conduct, api.parse_request

    def twice(request, **options):
        keys, path = parsed.call_args.args
        conduct(parse(keys | {"blind": True}, path), **options)
        return conduct(request, **options)

    with (
        patch.object(api, "parse_request", wraps=parse) as parsed,
        patch.object(api, "conduct", twice),
    ):
        yield


def rows_of(result, name, where):
    """The rows that `where` picks, but for those whose Note says that they lack a site."""
    table = result.get(name, pd.DataFrame())
    if table.empty:
        return table
    for column, value in (where or {}).items():
        if value == "last":
            table = table.tail(1)
        elif value is None:
            table = table[table[column].isna()]
        else:
            table = table[(table[column] == value) | (table[column].astype(str) == str(value))]
    if "Note" in table and name != "p_est":
        return table[~table.Note.fillna("").astype(str).str.contains("site")]
    return table


def differences(request, result, answers, tally):
    """Each number that is wrong, or is absent although no guard holds anything back."""
    for answer in answers:
        name, where = answer["table"], answer["where"]
        rows = rows_of(result, name, where)
        for column, value in answer["values"].items():
            expected = np.array(value, float, ndmin=1)
            got = rows[column].to_numpy(float, na_value=np.nan) if len(rows) else np.array([np.nan])
            if np.isnan(expected).all():
                continue
            if np.isnan(got).all():
                is_optional = name == "site_est" and request.is_secure
                if request.guards == "open" and not (is_optional or request.is_tiny):
                    yield f"{name} {where} lacks {column}, which is {expected}"
                continue
            tally[f"numbers of {name}"] += len(expected)
            within = answer["within"] or TOLERANCE * np.maximum(np.abs(expected), 0.1)
            if got.shape != expected.shape or not (np.abs(got - expected) <= within).all():
                yield f"{name} {where} {column} is {got}, and not {expected}"


def judge(request, answers, tally):
    """Prints each mix that is not simply right, and counts the verdicts."""
    try:
        results = request.results()
    except Exception:
        print(f"seed {request.seed}: WRONG\n{traceback.format_exc()}")
        tally["WRONG"] += MIXES_IN_A_REQUEST
        return
    if not isinstance(results["ps"], str) and results["ps"].ending == "failed":
        print(f"seed {request.seed}, ps: refused\n  {results['ps'].reason}")
    for run, answer in zip(request.runs[1:], answers, strict=True):
        result = results[run["RunID"]]
        if isinstance(result, str) or result.ending == "failed":
            lines = [result if isinstance(result, str) else result.reason]
            verdict = "WRONG" if "a fault of" in lines[0] else "refused"
        elif isinstance(answer, str):
            verdict, lines = "without an answer from R", [answer]
        else:
            lines = list(differences(request, result, answer, tally))
            verdict = "WRONG" if lines else "right"
        tally[verdict] += 1
        if lines:
            print(
                f"seed {request.seed}, {run['RunID']}: {verdict}",
                *lines[:6],
                sep="\n  ",
                flush=True,
            )
        if verdict == "WRONG":
            print(f"  {request.layout} rows, {request.guards} guards, {request.quirks}", end=", ")
            print(f"tiny site: {request.is_tiny}, blind first: {request.is_blind_first}")
            for keys in (request.score, run):
                print(
                    "  ", {key: keys[key] for key in keys if key not in {*RECORDS, "describe_vars"}}
                )


def main(first, count):
    requests, tally = [Request(seed) for seed in range(first, first + count)], Counter()
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name) / str(request.seed) for request in requests]
        for request, folder in zip(requests, folders, strict=True):
            request.save(folder)
        subprocess.run(["Rscript", Path(__file__).with_name("meanings.R"), *folders], check=True)
        for request, folder in zip(requests, folders, strict=True):
            judge(request, json.loads((folder / "answers.json").read_text(encoding="utf-8")), tally)
    print(*(f"{number:6} {what}" for what, number in sorted(tally.items())), sep="\n")
    return int(tally["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
