"""Random sequences of honest requests, with all their totals solved for one or two people.

Each person has many random columns, more than there are totals. A total is a weighted sum of
people's columns, so some combination of totals rests on one person exactly if that person's
columns lie in the totals' span.
"""

import numpy as np
import pandas as pd
import pytest

from dra_core.parts.description import Description
from dra_core.records import replies
from support.keys import give_keys

PROBES = [f"z{number}" for number in range(60)]
CRUDE = {"regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "event"}
CRUDE |= {"independent_vars": "treated", "exposure_var": "treated", "strata_vars": "dp_cd"}
CRUDE |= {"one_round": True, "describe_vars": PROBES}
LINEAR = {"regr_type_cd": "linear", "dependent_vars": "day", "independent_vars": PROBES}
LOGISTIC = LINEAR | {"regr_type_cd": "logistic", "dependent_vars": "event", "max_iter_nb": 1}
CHANGES = [
    {},
    {"where": "not few"},
    {"where": "half"},
    {"where": "not half and not few"},
    {"where": "not half or few"},
    {"Weight": "weight"},
    {"Weight": "capped"},
    {"dependent_vars": "gaps"},
    {"dependent_vars": "wider"},
]


def population(rng, sites):
    size = 400 * sites
    rows = pd.DataFrame(rng.normal(size=(size, len(PROBES))), columns=PROBES)

    def a_few():
        return np.isin(np.arange(size), rng.choice(400, rng.integers(1, 3)))

    flags = {name: rng.integers(2, size=size) for name in ("treated", "event", "half")}
    rows = rows.assign(**flags, day=rng.integers(1, 900, size), few=a_few() * 1)
    rows["weight"] = rng.uniform(1, 3, size)
    rows["capped"] = rows["weight"].mask(a_few(), 1)
    rows["gaps"] = rows["day"].mask(a_few())
    rows["wider"] = rows["event"] ^ a_few()
    return rows.assign(dp_cd=1 + np.arange(size) // 400)


def some_run(rng, number):
    kind, change = rng.choice([CRUDE, CRUDE, LINEAR, LOGISTIC]), rng.choice(CHANGES)
    if change.get("dependent_vars", "") == ("gaps" if kind is LOGISTIC else "wider"):
        change = {}
    return kind | change | {"RunID": f"run{number}"}


def refreshed(rng, rows):
    """Nothing has changed, or someone has opted out, or their values were corrected."""
    person, rows = rng.choice(rows.index[:400]), rows.copy()
    match rng.integers(4):
        case 0:
            rows = rows.drop(person)
        case 1:
            rows.loc[person, PROBES] = rng.normal(size=len(PROBES))
    return rows.sample(frac=1, random_state=1).sort_values("dp_cd", kind="stable")


def totals_in(parcel):
    if (sums := parcel.get(Description)) and sums.variable == tuple(PROBES):
        yield from (sums.weight * sums.mean)[0]
    if (moments := parcel.get(replies.Moments)) and moments.variable == tuple(PROBES):
        yield moments.centre * parcel[replies.RowCounts].weight
        if events := parcel.get(replies.EventTotals):
            yield events.total[1:] + events.total[0] * moments.centre


def exposed(totals, people):
    """How many people a combination of the totals rests on, alone or with one other."""
    _, sizes, axes = np.linalg.svd(np.array(totals))
    unknown = axes[np.count_nonzero(sizes > 1e-8) :]
    assert len(unknown) > 10
    rest = people @ unknown.T
    lengths = np.linalg.norm(rest, axis=1)
    directions = rest / np.maximum(lengths, 1e-6)[:, None]
    is_parallel = np.abs(directions @ directions.T - np.eye(len(rest))) > 1 - 1e-9
    return np.count_nonzero((lengths < 1e-6) | is_parallel.any(axis=1))


def people_found(network, received, seed, policy):
    rng, uses_masks = np.random.default_rng(seed), seed % 3 == 0
    rows = population(rng, 1 + uses_masks)
    net = network(
        rows, policy=policy | {"allow_expressions": True, "min_sites": 2, "max_terms_per_row": 1}
    )
    ever, described = [rows[PROBES]], []
    for request in range(4):
        runs = [some_run(rng, number) for number in range(2)]
        is_masked = bool(uses_masks and rng.integers(3))
        if uses_masks and not request:
            give_keys(net)
        net.renew(f"request{request}", runs=runs, secure_sums=is_masked).rehearse()
        for run, result in zip(runs, net.results().values(), strict=True):
            assert result.tables or "refused by min_count_dropped" in result.reason, result.reason
            if "describe_vars" in run:
                described.append(result["table1"]["MeanTreated"].notna().all())
        rows = refreshed(rng, rows)
        net.save(1, rows.query("dp_cd == 1"))
        ever.append(rows[PROBES])
    assert all(described)
    totals = [total for parcel in received for total in totals_in(parcel)]
    return exposed(totals, pd.concat(ever).drop_duplicates().to_numpy())


@pytest.mark.parametrize("seed", range(9))
def test_no_one_can_be_solved_for_and_no_description_is_lost(network, received, seed):
    assert not people_found(network, received, seed, {})


@pytest.mark.parametrize("seed", [0, 1])
def test_with_the_rule_off_people_can(network, received, seed):
    assert people_found(network, received, seed, {"min_count_dropped": 0})
