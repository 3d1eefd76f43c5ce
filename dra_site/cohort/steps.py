"""What each of a cohort's steps does to a chunk's rows. PHREG's rules are among them."""

import functools
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.maths.cells import round_up
from dra_core.plan.codes import CODED_STATUS
from dra_core.plan.cohort import DESIGN_REASONS, Step, exclusion_reasons, steps_of
from dra_core.plan.raw import PASSED
from dra_site.cohort.roles import PRIOR_OUTCOME, UNPLACED, Roles, condition_key
from dra_site.rows.columns import is_in, missing, values
from dra_site.rows.table import Form


class Candidates:
    """Every row of a chunk, taken through a run's steps. `used` are those that are left."""

    def __init__(
        self, columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles
    ) -> None:
        self.columns, self.scores, self.roles = columns, scores, roles
        self.plan = plan = roles.plan
        named = {
            "response": roles.outcome.number,
            "entry": plan.rows.entry,
            "weight": plan.rows.weight,
            "freq": plan.rows.freq,
            "offset": plan.model.offset,
            "treated": plan.study.exposure_var if plan.score else plan.exposure,
        }
        self.numbers = {role: self.number(name) for role, name in named.items() if name}
        self.used = np.ones(columns.num_rows, dtype=bool)
        self.is_late = ~self.used  # followed beyond max_time
        self.event = self._events()
        self.left_out: dict[str, int] = {}
        self.leaving: list[tuple[str, Mask]] = []  # each reason, with those whom it was first for
        for step in steps_of(plan):
            self._leave_out(step.reason, _ACTIONS[step.action](self, step))

    def number(self, name: str) -> Floats:
        return values(self.columns[Form.NUMBER.of(name)]).astype(np.float64)

    def flag(self, key: str) -> Mask:
        return np.asarray(self.columns[key].to_numpy(zero_copy_only=False))

    def _events(self) -> Mask:
        response = self.roles.response
        if response.status:
            status = self.columns[Form.LABEL.of(response.status)]
            return np.asarray(is_in(status, response.listed) == response.listed_are_events)
        return self.numbers["response"] > 0 if response.is_count else ~self.used

    def _leave_out(self, reason: str, rows: Mask | None) -> None:
        if rows is None or not reason:
            return
        self.left_out.setdefault(reason, 0)
        if rows.any():
            self.leaving.append((reason, rows := rows & self.used))
            self.left_out[reason] += int(np.count_nonzero(rows))
            self.used &= ~rows


Action = Callable[[Candidates, Step], Mask | None]  # gives the rows that it leaves out
_ACTIONS: dict[str, Action] = {}


def _action(function: Action) -> Action:
    _ACTIONS[function.__name__] = function
    return function


@_action
def qualify(rows: Candidates, step: Step) -> Mask:
    """These steps need a person's whole history, so `rows/raw` has settled them."""
    assert rows.plan.rows.cohort
    return np.asarray(rows.number(PASSED) == rows.plan.rows.cohort.reasons.index(step.reason))


@_action
def subgroup(rows: Candidates, step: Step) -> Mask:
    assert rows.plan.rows.subgroup
    variable, level = rows.plan.rows.subgroup
    return ~is_in(rows.columns[Form.LABEL.of(variable)], [level])


@_action
def where(rows: Candidates, step: Step) -> Mask:
    labels = [label for label, _ in rows.plan.rows.conditions]
    return ~rows.flag(condition_key(labels.index(step.subject)))


@_action
def prior_outcome(rows: Candidates, step: Step) -> Mask:
    return rows.flag(PRIOR_OUTCOME)


@_action
def complete(rows: Candidates, step: Step) -> Mask:
    keys = (form.of(name) for form, name in rows.roles.required if name == step.subject)
    return functools.reduce(np.logical_or, (missing(rows.columns[key]) for key in keys))


@_action
def placed(rows: Candidates, step: Step) -> Mask:
    return rows.flag(UNPLACED)


@_action
def not_negative(rows: Candidates, step: Step) -> Mask:
    return rows.numbers["response"] < 0


@_action
def weighty(rows: Candidates, step: Step) -> Mask:
    return rows.numbers["weight"] <= 0


@_action
def repeat(rows: Candidates, step: Step) -> Mask:
    rows.numbers["freq"] = np.trunc(rows.numbers["freq"])
    return rows.numbers["freq"] < 1


@_action
def entered(rows: Candidates, step: Step) -> Mask:
    return np.asarray(rows.numbers["entry"] >= rows.numbers["response"])


@_action
def unended(rows: Candidates, step: Step) -> Mask:
    """A record of the outcome, or a competing one, ends a person's later rows too."""
    has_event = values(rows.columns[Form.STORED.of(CODED_STATUS)]) > 0
    return np.asarray(has_event & (rows.numbers["entry"] >= rows.numbers["response"]))


@_action
def in_time(rows: Candidates, step: Step) -> Mask:
    return rows.numbers["entry"] >= (rows.plan.rows.max_time or np.inf)


@_action
def censor(rows: Candidates, step: Step) -> None:
    end = rows.plan.rows.max_time or np.inf
    rows.is_late = rows.numbers["response"] > end
    rows.event &= ~rows.is_late
    rows.numbers["response"] = np.minimum(rows.numbers["response"], end)


@_action
def round_times(rows: Candidates, step: Step) -> None:
    """From the columns as they are stored, since what is a whole unit depends on their type."""
    asked, unit = rows.plan.rows, rows.plan.rows.time_unit or 1
    for role, name in (("response", rows.plan.model.outcome), ("entry", asked.entry)):
        if name:
            rows.numbers[role] = round_up(values(rows.columns[Form.NUMBER.of(name)]), unit)
    if asked.max_time:
        end = round_up(np.array([asked.max_time]), unit)
        rows.numbers["response"] = np.minimum(rows.numbers["response"], end)


@_action
def score(rows: Candidates, step: Step) -> Mask | None:
    if rows.scores is None:
        return None
    rows.numbers |= {role: values(rows.scores[role]) for role in ("logit", "assigned")}
    rows.numbers.setdefault("treated", rows.numbers["assigned"])
    return missing(rows.scores["logit"])


@_action
def design(rows: Candidates, step: Step) -> Mask | None:
    """Trimming, matching and strata need all the site's rows, so `design.py` has settled them."""
    if rows.scores is None or "dropped" not in rows.scores.schema.names:
        return None
    return np.asarray(values(rows.scores["dropped"]) == 1 + DESIGN_REASONS.index(step.reason))


@_action
def weigh(rows: Candidates, step: Step) -> Mask | None:
    if rows.scores is None or "weight" not in rows.scores.schema.names:
        return None
    given, weight = rows.numbers.get("weight"), values(rows.scores["weight"])
    rows.numbers["weight"] = weight
    if given is not None:
        rows.numbers |= {"base_weight": given, "weight": given * weight}
    return weight <= 0


@_action
def period(rows: Candidates, step: Step) -> None:
    """Other events count as censoring, and add no term to the fit. The first period has day 0."""
    assert rows.plan.rows.period
    (start, end), time = rows.plan.rows.period, rows.numbers["response"]
    rows.event &= ((start or -1) < time) & (time <= end)


def steps_passed(columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles) -> Ints:
    """For each row, how many of the run's `exclusion_reasons` come before the one that it meets."""
    reasons = exclusion_reasons(roles.plan)
    passed = np.full(columns.num_rows, len(reasons))
    for reason, rows in Candidates(columns, scores, roles).leaving:
        passed[rows] = reasons.index(reason)
    return passed


def chosen_and_usable(columns: pa.RecordBatch, roles: Roles) -> Mask:
    """The rows that meet the request's criteria, and those of them that are complete."""
    rows, chosen = Candidates(columns, None, roles), np.ones(columns.num_rows, dtype=bool)
    for step in steps_of(roles.plan):
        if step.action in ("subgroup", "where"):
            chosen &= ~_ACTIONS[step.action](rows, step)  # type: ignore[operator]
    return np.array([chosen, rows.used])
