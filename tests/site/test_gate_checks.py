"""Each of the gate's checks by itself, on either side of its threshold."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dra_core.catalogue import REPLIES
from dra_core.errors import RunError
from dra_core.maths.cells import Cells
from dra_core.parts.curves import EventSteps, RiskErrors
from dra_core.records import replies, study, tasks
from dra_core.records.record import Reply
from dra_site.config import Policy
from dra_site.memory.store import memories
from dra_site.release import coarsen, drafts
from dra_site.release.admission import Admission
from dra_site.release.coarsen import Floor
from dra_site.release.counts import Concentration, Split, Tally
from dra_site.release.gate import Gate, error_answer
from dra_site.release.guards import Refused, refuse_if_any
from dra_site.release.judge import Judge
from support.cohorts import rossi
from support.network import EXAMPLE_2, OPT_IN
from support.site_run import site_run, spec_of

ACROSS = {"strata_vars": "wexp"}
MASKED = {"secure_sums": True, "dp_cd_list": "1 2 3"}
GRID = {"km_var": "fin", "km_unit": 13, "risk_times": "52"}
FIVE_EVENTS = {"min_events_per_cell": 5}
SCORES = {"regr_type_cd": "logistic", "dependent_vars": "fin", "independent_vars": "mar"}


def tally(rows, events):
    rows, events = np.array(rows), np.array(events)
    return Tally(rows, events, rows, events, rows.astype(float))


def split(rows, events=(0, 0)):
    return {"splits": [Split("flag", np.array(rows), np.array(events))]}


TREND = {"ph_test": "log"}


def even_over(rows):
    return Concentration.of(np.zeros(rows))


def gate_for(policy, spec, counts, found):
    plan, admission = spec.plan, Admission(policy, True, memories(Path("nowhere"), keeps=False))
    refuse_if_any([*admission.before_reading(plan), *admission.on_rows(plan, counts)])
    return Gate(policy, Judge(policy, {"": drafts.Found(plan, counts, found)}).decide()[""])


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Passes drafts through the gate, for a harmless site that is changed as asked."""
    usual = site_run(tmp_path_factory.mktemp("gate"), rossi(), EXAMPLE_2).counts

    def through(found=(), policy=None, keys=None, scores=None, **changes):
        spec = spec_of(EXAMPLE_2 | (keys or {})).scored_by(scores and spec_of(scores))
        gate = gate_for(
            Policy.parse(policy or {}, "the policy"), spec, replace(usual, **changes), found
        )
        return gate.to_be_masked() if spec.secure_sums else [r for r, _ in gate.release().records]

    return through


ERRORS = RiskErrors(np.ones((2, 1, 1)), np.zeros((1, 1), int))


def few_rows(rows, **more):
    return {"rows": rows, "events": 0, "terms": 0, **more}


# The guard; words of its refusal; what it refuses; and the nearest that it lets through.
THRESHOLDS = [
    ("min_count_per_grp", "Leave it out", few_rows(5), few_rows(6)),
    (
        "min_count_per_grp",
        "6 usable",
        few_rows(5, keys={"exposure_var": "fin"}),
        few_rows(0, policy={"min_count_per_grp": 1}),
    ),
    ("min_count_per_grp", "for missing x", few_rows(5, left_out={"missing x": 6}), few_rows(6)),
    (
        "min_count_per_grp",
        "6 usable",
        few_rows(5, keys={"min_count_per_grp_glob": 1}),
        few_rows(5, policy={"min_count_per_grp": 5}),
    ),
    ("min_count_per_grp", "9 usable", few_rows(8, keys={"min_count_per_grp_glob": 9}), few_rows(8)),
    (
        "min_count_per_grp",
        "most rows are in strata",
        few_rows(19, policy=OPT_IN, keys=ACROSS, strata=tally([5, 5, 9], [0, 0, 0])),
        few_rows(20, policy=OPT_IN, keys=ACROSS, strata=tally([5, 5, 10], [0, 0, 0])),
    ),
    (
        "min_count_per_grp",
        "most rows are in strata",
        few_rows(9, policy=OPT_IN, keys=ACROSS, strata=tally([5, 4], [0, 0])),
        few_rows(9, strata=tally([5, 4], [0, 0])),
    ),
    ("min_count_per_term", '"flag"', split([2, 430]), split([0, 3, 429])),
    ("min_count_per_term", '"dose"', {"unusual": {"dose": 2}}, {"unusual": {"dose": 3, "one": 0}}),
    ("min_count_per_term", '"arrest"', {"events": 2}, {"events": 3}),
    ("min_count_per_term", '"arrest"', {"events": 430}, {"events": 429}),
    ("min_count_per_term", '"arrest"', {"events": 430}, {"events": 430, "codes": {}}),
    (
        "min_count_per_term",
        "Cap the largest",
        {"given_weights": even_over(2)},
        {"given_weights": even_over(3)},
    ),
    (
        "min_count_per_term",
        "propensity weights",
        {"score_weights": even_over(2)},
        {"score_weights": even_over(3)},
    ),
    (
        "min_events_per_cell",
        "as a whole",
        {"policy": FIVE_EVENTS, "events": 4},
        {"policy": FIVE_EVENTS, "events": 5},
    ),
    (
        "min_events_per_cell",
        '"flag"',
        {"policy": FIVE_EVENTS} | split([200, 232], [4, 110]),
        {"policy": FIVE_EVENTS} | split([200, 100, 132], [5, 0, 109]),
    ),
    (
        "min_events_per_cell",
        '"wexp"',
        {"policy": FIVE_EVENTS | OPT_IN, "keys": ACROSS, "strata": tally([200, 232], [4, 110])},
        {"policy": FIVE_EVENTS, "strata": tally([200, 232], [4, 110])},
    ),
    (
        "min_events_per_cell",
        "as a whole",
        {"policy": FIVE_EVENTS, "events": 4},
        {"policy": FIVE_EVENTS, "keys": {"strata_vars": "dp_cd x"}, "strata": tally([432], [4])},
    ),
    ("min_count_per_term", '"arrest"', {"events": 2}, {"events": 2, "event_column": None}),
    (
        "min_count_per_grp",
        "most rows are in strata",
        few_rows(10, policy=OPT_IN, keys=ACROSS, strata=tally([5, 5], [0, 0])),
        few_rows(12, policy=OPT_IN, keys=ACROSS, strata=tally([6, 6], [0, 0])),
    ),
    ("max_terms_per_row", "0.33 terms", few_rows(100, terms=34), few_rows(100, terms=33)),
    ("allow_event_times", "Add dp_cd", {"keys": ACROSS}, {"keys": ACROSS, "policy": OPT_IN}),
    ("allow_event_times", "km_var", {"keys": {"km_var": "fin"}}, {"keys": GRID}),
    (
        "allow_expressions",
        "max_time",
        {"keys": {"max_time": 30}},
        {"keys": {"max_time": 30}, "policy": {"allow_expressions": True}},
    ),
    (
        "require_secure_sums",
        "Set secure_sums",
        {"policy": {"require_secure_sums": True}},
        {"policy": {"require_secure_sums": True}, "keys": MASKED},
    ),
    ("min_sites", "fewer than 4", {"policy": {"min_sites": 4}, "keys": MASKED}, {"keys": MASKED}),
    (
        "min_count_per_term",
        "Cap the largest",
        {"keys": MASKED, "given_weights": even_over(2)},
        {"keys": MASKED, "events": 2},  # the network's count decides that
    ),
    (
        "allowed_datasets",
        '"rows"',
        {"policy": {"allowed_datasets": "other"}},
        {"policy": {"allowed_datasets": "ROWS"}},
    ),
    (
        "allowed_vars",
        '"mar"',
        {"policy": {"allowed_vars": "week arrest fin age prio"}, "scores": SCORES},
        {"policy": {"allowed_vars": "WEEK arrest fin age prio mar"}, "scores": SCORES},
    ),
]


@pytest.mark.parametrize(("guard", "words", "refused", "passed"), THRESHOLDS)
def test_a_guard_refuses_just_below_its_threshold(release, guard, words, refused, passed):
    with pytest.raises(Refused, match=f"^refused by {guard}: .*{words}"):
        release(**refused)
    assert release(**passed) == []


def test_a_refusal_does_not_name_a_reason_that_few_rows_have(release):
    with pytest.raises(Refused, match="Leave it out"):
        release(**few_rows(5, left_out={"missing x": 5}))


def blank(kind):
    """The gate must refuse it by its kind, without looking at a field."""
    return object.__new__(kind)


@pytest.mark.parametrize("kind", [kind for kind in REPLIES if kind.grain == "event_time"])
def test_nothing_for_one_event_time_passes_without_the_opt_in(release, kind):
    hidden = drafts.AtCoefficients([blank(kind)], even_over(100))
    in_its_place = drafts.AtCoefficients([], even_over(1), instead=[blank(kind)])
    for draft in (blank(kind), hidden, in_its_place):
        with pytest.raises(Refused, match="allow_event_times"):
            release([draft])


def test_with_the_opt_in_it_does(release):
    sums = replies.RiskSums(np.ones((2, 3)))
    assert release([sums], OPT_IN, {"strata_vars": None}) == [sums]


def test_a_record_that_no_part_of_the_run_declares_does_not_leave(release):
    with pytest.raises(TypeError, match="no part of the run declares RiskSums"):
        release([replies.RiskSums(np.ones((2, 3)))], OPT_IN)


def test_a_piece_that_cannot_say_whom_it_rests_on_is_held_back(release):
    none = np.zeros(0, dtype=np.int64)
    unjudged = drafts.Piece("age", ERRORS, none, none, none)
    assert release([unjudged], keys=GRID) == [study.HeldBack(("age",))]


def test_a_record_cannot_inherit_its_parents_declaration():
    with pytest.raises(TypeError, match="'combine' and 'grain'"):
        type("Undeclared", (replies.MeanEventTime,), {})


class NotInTheCatalogue(Reply, combine="sum", grain="site"):
    pass


@pytest.mark.parametrize(
    "kind",
    [
        NotInTheCatalogue,
        tasks.Coefficients,
        *(k for k in REPLIES if k.grain == "group"),
    ],
)
def test_an_unknown_record_or_groups_that_the_gate_did_not_make_never_pass(release, kind):
    with pytest.raises(TypeError, match="may not leave"):
        release([blank(kind)], OPT_IN)


@pytest.mark.parametrize(
    ("risk_rows", "expected_rows", "answered"),
    [(4, 0, True), (2, 0, False), (2, 29, False), (2, 31, True)],
)
def test_extreme_coefficients_are_declined_unless_the_expected_events_are_spread(
    release, risk_rows, expected_rows, answered
):
    sums, declined = replies.MeanEventTime(1.0), replies.Declined(overflow=False)
    draft = drafts.AtCoefficients(
        [sums], even_over(risk_rows), [declined], even_over(expected_rows)
    )
    assert release([draft], keys=TREND) == [sums if answered else declined]


def test_a_sum_that_overflows_does_not_leave(release):
    infinite = replies.MeanEventTime(np.inf)
    assert release([drafts.AtCoefficients([infinite], even_over(9))]) == [replies.Declined(True)]
    with pytest.raises(RunError, match="overflow"):
        release([infinite], keys=TREND)


def test_only_an_error_written_for_others_leaves_in_its_own_words():
    assert error_answer(RunError("no such column")).error == "no such column"
    for error in (ValueError("a cell"), MemoryError("a cell"), OSError("a cell")):
        assert "a cell" not in error_answer(error).error
    assert "memory_limit" in error_answer(MemoryError()).error


def test_a_rare_code_is_not_named(release):
    codes = drafts.AllCodes(tuple("abcd"), np.array([3, 2, 3, 2]), [True, True, False, False])
    sent = release([codes], codes=dict(zip(codes.labels, codes.rows, strict=True)))
    assert sent == [replies.OutcomeValues(("a",), ("c",), rare_event=True)]
    common = replace(codes, rows=np.array([3, 3, 3, 2]))
    assert not coarsen.codes(common, 3).rare_event


@pytest.mark.parametrize(
    ("rows", "events", "named"),
    [
        ([6, 7, 8], [4, 0, 5], [1, 1, 1]),
        ([5, 5, 9], [0, 0, 4], [0, 0, 1]),
        ([9, 9, 9], [3, 3, 4], [0, 0, 1]),
        ([5, 9, 7], [0, 0, 0], [0, 1, 0]),  # the rest would be too few, so the smallest joins them
        ([9, 7, 20, 30], [2, 0, 5, 5], [0, 1, 0, 1]),  # too few events: one with events joins
        ([5, 9], [0, 4], [0, 0]),
        ([3, 3, 9], [2, 2, 4], [0, 0, 1]),  # the rest are just enough
        ([5, 7, 20], [4, 0, 5], [0, 0, 1]),
        ([3, 3, 7, 20, 30], [1, 1, 0, 5, 5], [0, 0, 1, 0, 1]),
    ],
)
def test_small_strata_are_merged_and_so_is_enough_to_hide_them(rows, events, named):
    assert list(coarsen.named_strata(tally(rows, events), Floor(6, 4))) == named


@pytest.mark.parametrize(("keys", "shown"), [({}, ("c",)), (ACROSS, ("a", "b", "c"))])
def test_small_strata_are_named_only_where_risk_sets_span_sites(release, keys, shown):
    strata = tally([3, 4, 425, 0], [1, 1, 112, 0])
    draft = drafts.AllStrata(tuple("abcd"), strata, np.ones((3, 4)), np.ones(3))
    (sent,) = release([draft], OPT_IN, keys, strata=strata)
    assert sent.labels == shown and sent.mean.shape == (3, len(shown))
    assert (sent.merged_strata, sent.merged_people) == ((0, 0) if keys else (2, 7))


@pytest.mark.parametrize(
    ("policy", "times"),
    [({}, [6, 12, 18]), ({"min_events_per_cell": 8}, [8, 16]), (OPT_IN, list(range(1, 21)))],
)
def test_each_step_of_a_baseline_holds_enough_events_of_its_own_stratum(release, policy, times):
    """The last two strata are merged, and have no curve."""
    strata = tally([200, 200, 5, 5], [20, 20, 5, 5])
    group = np.repeat(np.arange(4), strata.events)
    time = np.concatenate([np.arange(1.0, count + 1) for count in strata.events])
    draft = drafts.FullBaseline(tuple("abcd"), Cells(group, time), time, np.ones(50, dtype=int))
    (sent,) = release([draft], policy, strata=strata)
    assert (list(sent.time), sent.labels) == (times * 2, ("a", "b"))
    assert sent.thinned == (policy != OPT_IN)


@pytest.mark.parametrize("least_events", [0, 4])
@pytest.mark.parametrize("most", [7, 10_000])
@pytest.mark.parametrize("repeats", [1, 50])
def test_no_bin_is_small_nor_is_the_overlap_of_two(release, least_events, most, repeats):
    """Under Freq one row stands for many people, and it is the rows that count."""
    for seed in range(10):
        rng = np.random.RandomState(seed)
        rows = rng.choice([1, 1, 1, 2, 9], 83)
        events = rng.binomial(rows, 0.25)
        sums = np.array([rows, events], dtype=float) * repeats
        counts = (rows, events, rows * repeats, events * repeats)
        draft = drafts.ByPrediction(*counts, sums, np.ones(2), True)
        keys = {"regr_type_cd": 2, "censoring_var": None, "strata_vars": None, "ties": None}
        keys |= {"groups": 13 + 100 * (most == 7), "max_numb_of_grp": most}
        coarse, fine = release([draft], {"min_events_per_cell": least_events}, keys)
        assert set(np.cumsum(coarse.people)) <= set(np.cumsum(fine.people))
        assert 1 < len(coarse.people) <= len(fine.people) <= most
        assert fine.people.sum() == rows.sum() * repeats and fine.people.min() >= 6 * repeats
        assert not any(0 < count < least_events * repeats for count in fine.events)


def test_fine_bins_leave_only_for_a_model_that_needs_them(release):
    rows = np.full(20, 6)
    draft = drafts.ByPrediction(rows, 0 * rows, rows, 0 * rows, np.ones((2, 20)), np.ones(2), False)
    assert [type(record) for record in release([draft])] == [replies.ResidualBins]


def piece(name, record, rows, events=0, is_sound=True):
    counts = (np.array([0, 100, count]) for count in (rows, events, 0))
    return drafts.Piece(name, record, *counts, is_sound=is_sound)


@pytest.mark.parametrize(
    ("name", "counts", "policy", "is_sent"),
    [
        ("age", (6, 5), {}, True),
        ("age", (5, 5), {}, False),
        ("age", (6, 4), {}, False),
        ("age", (6, 5, False), {}, False),
        ("age", (5, 5), {"allow_curves": True}, False),
    ],
)
def test_description_with_a_small_count_is_held_back(release, name, counts, policy, is_sent):
    record = ERRORS
    (sent,) = release([piece(name, record, *counts)], FIVE_EVENTS | policy, GRID | {"id_var": "id"})
    assert sent is record if is_sent else sent == study.HeldBack((name,))


def test_enough_rows_do_not_unlock_event_times_or_an_unknown_record(release):
    with pytest.raises(Refused, match="allow_event_times"):
        release([piece(study.CURVES, blank(EventSteps), 1)])

    class UndeclaredGroups(RiskErrors, combine="sum", grain="group"):
        pass

    with pytest.raises(TypeError, match="may not leave"):
        release([piece("age", blank(UndeclaredGroups), 6)])


def test_no_bar_of_the_scores_is_small_and_a_small_group_has_none():
    rows = np.array([[[1, 5, 0, 7, 2], [0, 0, 6, 0, 0]], [[1, 1, 1, 1, 1], [9, 9, 0, 0, 0]]])
    bars = coarsen.score_bins(drafts.AllScoreBins(rows, rows, rows / 2), 6, spec_of(EXAMPLE_2).plan)
    assert list(zip(bars.stage, bars.arm, bars.low, bars.high, bars.people, strict=True)) == [
        (0, 0, 0, 0.4, 6),
        (0, 0, 0.4, 1, 9),
        (0, 1, 0, 1, 6),
        (1, 1, 0, 0.2, 9),
        (1, 1, 0.2, 1, 9),
    ]


def test_only_sums_and_a_declining_go_to_be_masked(tmp_path):
    sums, declined = replies.Sandwich(np.ones((1, 1))), replies.Declined(overflow=False)
    codes = drafts.AllCodes(("1",), np.array([9]), [True])
    found = [sums, replies.MeanEventTime(1.0), declined, codes, piece("age", sums, 6)]
    counts = site_run(tmp_path, rossi(), EXAMPLE_2).counts
    assert gate_for(Policy(), spec_of(EXAMPLE_2 | MASKED), counts, found).to_be_masked() == [
        sums,
        declined,
    ]
