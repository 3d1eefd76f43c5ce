"""Ways to work out a person from honest requests. Each works with the rule off, and only so."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from dra_center import api
from dra_core.parts.description import Description
from dra_core.records import replies
from dra_site.masks.network_counts import OpenedNotes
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

LINEAR = LOGISTIC | {"regr_type_cd": "linear", "dependent_vars": "day"}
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


@recovery
def a_count_differs_from_whether_there_was_any(center):
    rows = people().assign(count=lambda rows: rows["event"] + rows["first"])
    counted = LOGISTIC | {"regr_type_cd": "poisson", "dependent_vars": "count"}
    center.asks(rows, counted, LOGISTIC)
    totals = (p[replies.EventTotals].total for p in center.sent(replies.EventTotals))
    return any(is_sought(gap[1:] + rows[TRAITS].mean(), rows) for gap in differences(totals))


@recovery
def curves_by_another_variable_are_one_person_apart(center):
    run = CRUDE | {"km_var": "smokes", "km_unit": 100, "risk_times": 300}
    both = center.asks(people(), run, run | {"where": "not first"})
    whole, less = (each["at_risk"].query("Time == 0")["N"].to_numpy() for each in both)
    return sorted(whole - less) == [0, 1]


@recovery
def one_outcome_is_a_code_for_missing(center):
    rows = people().assign(cost=lambda rows: np.where(rows["first"], 9999999, rows.index % 7))
    center.asks(rows, LINEAR | {"dependent_vars": "cost"})
    factors = (parcel[replies.Triangle].factor for parcel in center.sent(replies.Triangle))
    found = ((f.T @ f)[-1, 1:-1] / 9999999 + rows[TRAITS].mean() for f in factors)
    return any(is_sought(each, rows, 0.01) for each in found)


@recovery
def one_person_of_a_linear_model_has_two_flags(center):
    rows = people().assign(one=lambda rows: (rows.index < 50) * 1)
    rows["other"] = ((rows.index > 350) | rows["first"]) * 1
    run = LINEAR | {"dependent_vars": "age", "independent_vars": "one other"}
    rows.loc[0, "age"] = 89
    (fit,) = center.asks(rows, run)
    residual = 89 - fit["p_est"]["Estimate"].sum()
    return np.isclose(center.last(replies.Sandwich, "meat")[-1][1, 2], residual**2, rtol=0.1)


@recovery
def a_flag_of_a_linear_model_is_one_person_from_a_where(center):
    rows = people().assign(some=lambda rows: (rows.index < 150) * 1)
    run = LINEAR | {"independent_vars": ["some", *TRAITS]}
    _, part = center.asks(rows, run, CRUDE | {"where": "some and not first"})
    table = part["table1"].query("Stage == 'before' and Variable in @TRAITS")
    treated = (table["NTreated"] * table["MeanTreated"]).to_numpy()
    (_, products), _ = center.moments()
    return is_sought(products[0, 1:] - described(part) - treated, rows)


@recovery
def one_person_has_many_rows(center):
    rows = people().assign(id=lambda rows: rows.index)
    run = LOGISTIC | {"id_var": "id"}
    center.asks(rows.loc[rows.index.repeat(12)], run, run | {"where": "not first"})
    return any(is_sought(gap / 12, rows) for gap in differences(t for t, _ in center.moments()))


@recovery
def one_column_follows_from_another(center):
    rows = people().assign(born=lambda rows: 2020 - rows["age"])
    less = CRUDE | {"describe_vars": "born", "where": "not first"}
    both = center.asks(rows, CRUDE | {"describe_vars": "age"}, less)
    ages, born = (each["table1"].iloc[-1] for each in both)
    gap = ages.NUntreated * ages.MeanUntreated - born.NUntreated * (2020 - born.MeanUntreated)
    return np.isclose(gap, rows["age"][0])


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


def with_marks(sites=1):
    """The one sought has every other mark. Half of everyone has each."""
    rows, marks = people(sites), [f"MARK{at}" for at in range(8)]
    rows[marks] = np.random.default_rng(0).binomial(1, 0.5, (len(rows), 8))
    rows.loc[0, marks] = [0, 1] * 4
    return rows, marks


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize("policy", [OFF, ON, ON | {"min_cell_size": 11}], ids=["off", "on", "11"])
def test_subgroups_show_the_levels_of_one_person_only_with_the_rule_off(policy, secure_sums):
    rows, marks = with_marks(3)
    run = CRUDE | {"subgroups": dict.fromkeys(marks, "0 1"), "secure_sums": secure_sums}
    runs = [run, run | {"RunID": "less", "where": "not first"}]
    whole, less = api.rehearse(by_site(rows), runs, policy=policy).values()
    gaps = (whole["subgroups"]["N"] - less["subgroups"]["N"]).to_numpy().reshape(-1, 2)
    assert (gaps.argmax(axis=1).tolist() == [0, 1] * 4) == (policy is OFF)
    assert_allclose(less["subgroups"]["Estimate"], whole["subgroups"]["Estimate"], atol=0.1)
    assert policy is OFF or "Subgroups and periods" in set(less["held_back"]["What"])


@pytest.mark.parametrize("policy", [OFF, ON], ids=["off", "default"])
@pytest.mark.parametrize(
    "design", [{}, {"ps_runid": "ps", "ps_trim": 0.01}, {"secure_sums": True}], ids=str
)
def test_controls_show_the_diagnoses_of_one_person_only_with_the_rule_off(policy, design):
    rows, marks = with_marks(3)
    rows["person"] = rows.index
    had = rows.melt(["person", "dp_cd"], marks, "code").query("value == 1").assign(day=1)
    run = CRUDE | {"records_in": "had", "person_var": "person", "code_var": "code"}
    run |= {"day_var": "day", "negative_controls": marks} | design
    runs = [*[OWN] * ("ps_runid" in run), run, run | {"RunID": "less", "where": "not first"}]
    *_, whole, less = api.rehearse(
        by_site(rows), runs, policy=policy, records=by_site(had)
    ).values()
    gaps = whole["controls"]["Events"] - less["controls"]["Events"]
    assert less["controls"]["Estimate"].notna().all()
    assert (gaps.tolist() == [0, 1] * 4) == (policy is OFF)
