"""Ways to work out a person from honest requests. Each works with the rule off, and only so."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from dra_center import api
from dra_core.parts.description import Description
from dra_core.records import replies
from dra_site.release.network_counts import OpenedNotes
from support.keys import give_keys
from support.network import assert_ends, by_site
from support.people import (
    COX,
    CRUDE,
    LOGISTIC,
    OFF,
    ON,
    OWN,
    POOLED,
    TRAITS,
    described,
    is_sought,
    people,
)

RECOVERIES = []


def recovery(function):
    RECOVERIES.append(function)
    return function


class Center:
    """It asks, and keeps all that it can read."""

    def __init__(self, network, received, policy):
        self.network, self._received, self.policy = network, received, policy

    def asks(self, rows, *runs, **keys):
        runs = [
            run if run is OWN or run is POOLED else run | {"RunID": f"m{n}"}
            for n, run in enumerate(runs)
        ]
        self.net = self.network(rows, runs, policy=self.policy, **keys)
        if rows["dp_cd"].nunique() > 1:
            give_keys(self.net)
        return self.again()

    def again(self):
        self.net.rehearse()
        return list(self.net.results().values())

    def sent(self, kind):
        return [parcel for parcel in self._received if kind in parcel]

    def moments(self):
        """For each fit that was answered: its terms' totals, and their products."""
        for parcel in self.sent(replies.Moments):
            own, size = parcel[replies.Moments], parcel[replies.RowCounts].weight
            yield size * own.centre, own.scatter + size * np.outer(own.centre, own.centre)

    def last(self, kind, field):
        """A logistic model's matrix, about 0 and not the means."""
        centre = self.sent(replies.Moments)[0][replies.Moments].centre
        shift = np.vstack([np.append(1, centre), np.eye(len(centre) + 1)[1:]])
        return [shift.T @ getattr(parcel[kind], field) @ shift for parcel in self.sent(kind)][-1:]


def differences(totals):
    return [one - other for one, other in itertools.pairwise(totals)]


@recovery
def one_person_has_two_flags(center):
    rows = people()
    rows["a"], rows["b"] = (
        rows["first"] | (rows.index % 9 == 1),
        rows["first"] | (rows.index % 9 == 2),
    )
    (result,) = center.asks(rows, LOGISTIC | {"independent_vars": [*TRAITS, "a", "b"]})
    risk = expit(result["p_est"]["Estimate"] @ [1, *rows.loc[0, TRAITS], 1, 1])
    (information,) = center.last(replies.Likelihood, "information")
    return information[-1, -2] == pytest.approx(risk * (1 - risk), rel=1e-3)


@recovery
def one_event_has_some_flag(center):
    rows = people(size=3000)
    rows["event"] = rows["first"] | (rows.index % 200 == 7)
    rows["rare"] = rows["first"] | (rows.index % 20 == 1)
    (result,) = center.asks(rows, LOGISTIC | {"independent_vars": [*TRAITS, "rare"]})
    assert result["p_est"]["StdErr"].notna().all()
    meats = center.last(replies.Sandwich, "meat")
    return any(is_sought(meat[-1, 1:4] / meat[-1, -1], rows, 0.5) for meat in meats)


def with_one_extreme(sites=1):
    rows = people(sites, 1000)
    rows.loc[0, "lab"] = 7
    return rows


@recovery
def one_weight_is_clipped(center):
    rows, run = with_one_extreme(), CRUDE | {"ps_runid": "ps"}
    center.asks(rows, OWN, run, run | {"ps_truncate": 0.03})
    sums = (parcel[Description] for parcel in center.sent(Description))
    (gap,) = differences(np.append(s.weight[1, 0, 0], (s.weight * s.mean)[1, 0]) for s in sums)
    return is_sought(gap[1:] / gap[0], rows)


@recovery
def one_person_lacks_a_further_covariate(center):
    rows = people().assign(bmi=lambda rows: (rows.index % 13 + 20.0).where(rows.index > 0))
    center.asks(rows, COX, COX | {"independent_vars": ["treated", *TRAITS, "bmi"]})
    return any(
        is_sought(gap, rows) for gap in differences(sums[1:4] for sums, _ in center.moments())
    )


@recovery
def one_person_lacks_a_described_value(center):
    rows = people().assign(until=lambda rows: rows["day"].where(rows.index > 0))
    whole, less = center.asks(rows, CRUDE, CRUDE | {"dependent_vars": "until"})
    return is_sought(described(whole) - described(less), rows)


@recovery
def two_flags_differ_by_one_person(center):
    rows = people().assign(narrow=lambda rows: (rows.index % 5 == 1) * 1)
    rows["wide"] = rows["narrow"] | rows["first"]
    center.asks(rows, COX | {"independent_vars": [*TRAITS, "narrow", "wide"]})
    return any(is_sought((pairs[-1] - pairs[-2])[:3], rows) for _, pairs in center.moments())


@recovery
def two_cox_models_are_thirty_people_apart(center):
    """Only one of the thirty smokes."""
    rows = people()
    rows["gone"] = rows["first"] | rows.index.isin(rows.query("smokes == 0").index[:29])
    assert all(each.tables for each in center.asks(rows, COX, COX | {"where": "not gone"}))
    (gap,) = differences(pairs[-1, 1:] for _, pairs in center.moments())
    return is_sought(gap, rows, 0.5)


@recovery
def two_outcomes_differ_by_one_event(center):
    rows = people().assign(wide=lambda rows: rows["event"] | rows["first"])
    center.asks(rows, LOGISTIC | {"dependent_vars": "wide"}, LOGISTIC)
    totals = (p[replies.EventTotals].total for p in center.sent(replies.EventTotals))
    return any(is_sought(gap[1:] + rows[TRAITS].mean(), rows) for gap in differences(totals))


@recovery
def all_less_two_groups_is_one_person(center):
    rows = people().assign(third=lambda rows: (1 + rows.index % 2) * (1 - rows["first"]))
    whole, *parts = center.asks(rows, CRUDE, *(CRUDE | {"where": f"third = {n}"} for n in (1, 2)))
    return is_sought(described(whole) - sum(map(described, parts)), rows)


@recovery
def one_opts_out_before_a_later_request(center):
    (first,) = center.asks(rows := people(), CRUDE)
    center.net.renew("later").save(1, rows[1:].sample(frac=1, random_state=1))
    return is_sought(described(first) - described(*center.again()), rows)


@recovery
def one_opts_out_before_blind_is_lifted(center):
    net = center.network(rows := people(), [CRUDE], policy=center.policy, blind=True)
    net.round(), net.center()
    design = described(net.results()["m"])
    net.save(1, rows[1:])
    net.edit(blind=False)
    assert_ends(net.finish(), 0)
    return is_sought(design - described(net.results()["m"]), rows)


@recovery
def masks_follow_a_request_in_the_clear(center):
    """The other sites trim many, which would hide the one had they not said so already."""
    rows = with_one_extreme(sites=3)
    rows.loc[(rows["dp_cd"] > 1) & (rows.index % 25 == 0), ["lab", "treated"]] = -7, 0
    run = CRUDE | {"ps_runid": "ps", "ps_weight": "none", "ps_trim": 0.03}
    center.asks(rows, OWN, run)
    _, *others = (parcel[Description] for parcel in center.sent(Description))
    center.net.renew("masked", secure_sums=True)
    _, result = center.again()
    known = sum(np.subtract(*(each.weight * each.mean)[:, 0]) for each in others)
    return is_sought(described(result) - described(result, "after") - known, rows)


@recovery
def one_person_has_a_competing_event(center):
    rows = people().assign(event=lambda rows: rows["event"] + 2 * rows["first"])
    rows.loc[0, "day"] = 1
    run = COX | {"competing_lev": 2, "independent_vars": "treated smokes"}
    center.asks(rows, run, run | {"fine_gray": True})
    nulls = (p[replies.NullLikelihood] for p in center.sent(replies.NullLikelihood))
    gaps = differences(np.append(each.loglik, each.gradient) for each in nulls)
    found = (gap[1:] / gap[0] + rows[["treated", "smokes"]].mean() for gap in gaps)
    return any(np.allclose(each, [0, 1], atol=0.2) for each in found)


@pytest.mark.parametrize("recover", RECOVERIES)
@pytest.mark.parametrize("policy", [OFF, ON], ids=["off", "default"])
def test_a_person_is_found_only_with_the_rule_off(network, received, recover, policy):
    assert recover(Center(network, received, policy)) == (policy is OFF)


def test_the_other_sites_see_no_level_of_the_one_whom_a_design_drops(monkeypatch):
    def relayed(level):
        seen, begin = {}, OpenedNotes.__init__

        def noting(notes, *arguments):
            begin(notes, *arguments)
            seen.update(notes.network.cells)

        rows = with_one_extreme(sites=3)
        rows["stage"] = np.where(rows.index % 2 | rows["first"] * level, "a", "b")
        run = CRUDE | {"ps_runid": "ps", "ps_weight": "none", "ps_trim": 0.03}
        run |= {"describe_vars": "stage", "class_vars": "stage", "class_levels": {"stage": "a b"}}
        with monkeypatch.context() as patch:
            patch.setattr(OpenedNotes, "__init__", noting)
            api.rehearse(by_site(rows), [each | {"secure_sums": True} for each in (OWN, run)])
        return {name: counts.tolist() for name, counts in seen.items()}

    one, other = relayed(0), relayed(1)
    assert list(one.values()) == list(other.values()) and any("stage" in name for name in one)


def test_coarse_cells_leave_the_estimates_exact_and_the_errors_close():
    rows = people()
    rows["a"], rows["b"] = (
        rows["first"] | (rows.index % 9 == 1),
        rows["first"] | (rows.index % 9 == 2),
    )
    run = LOGISTIC | {"independent_vars": [*TRAITS, "a", "b"], "xconv": 1e-10}
    exact, coarse = (api.rehearse([rows], run, policy=policy)["m"] for policy in (OFF, ON))
    assert_allclose(coarse["p_est"]["Estimate"], exact["p_est"]["Estimate"], atol=1e-8)
    assert_allclose(coarse["p_est"]["StdErr"], exact["p_est"]["StdErr"], rtol=0.01)
    assert coarse["held_back"]["What"].tolist() == ["Standard errors"]
