"""The one gate. Whatever leaves a site, numbers or an error's words, is made into an `Answer` here.

A run is judged afresh for every message: first by what it asks for, then by the counts in the
rows it would use. Only then are its drafts coarsened into records that have a Parquet form.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dra_core.arrays import Ints, Mask
from dra_core.errors import RunError
from dra_core.records import replies
from dra_core.records.parcel import Parcel, Record, columns_of, is_finite
from dra_core.records.shapes import Grid
from dra_core.spec import SITE_VARIABLE, RunSpec
from dra_core.text import listing
from dra_site.analyses.scores import weight_concentration
from dra_site.config import Policy
from dra_site.release import coarsen, drafts
from dra_site.rows.census import Census
from dra_site.rows.roles import STATUS, STRATUM
from dra_site.rows.table import Form

_USUAL_MIN_COUNT = 6
_KEEP_THE_SITE = "Dropping a site for its few events would bias the study"
# Expected events are spread more evenly than risk scores, so more rows are asked of them.
_EXPECTED_EVENTS_MARGIN = 10
_PER_EVENT_TIME = (
    replies.RiskSums,
    replies.NullTiedSums,
    replies.CurveAtRisk,
    replies.CurveVariance,
)
_NEED_OPT_IN = (*_PER_EVENT_TIME, replies.EventTimes, replies.GivenGrid, replies.Curvature)


@dataclass(frozen=True)
class Verdict:
    """A refusal names variables and the site's thresholds, but never a value or a count."""

    guard: str
    refusal: str | None = None


@dataclass(frozen=True)
class Answer:
    """One run's part of a reply. `fewest` stays here, for `dra-site show`."""

    content: bytes | None = None
    error: str | None = None
    fewest: dict[str, int] = field(default_factory=dict)


class Refused(RunError):
    pass


def error_answer(error: Exception) -> Answer:
    """Only a RunError is written for others to read. Any other could quote a cell or a path."""
    if isinstance(error, RunError):
        return Answer(error=str(error))
    if isinstance(error, MemoryError):
        return Answer(error="the site ran out of memory. Ask it to set memory_limit.")
    kind = type(error).__name__
    return Answer(error=f"dra met a fault of its own ({kind}). The site's log says where.")


def refuse_if_any(verdicts: Iterable[Verdict]) -> None:
    """All at once, so that one edit or one exception mends them."""
    lines = [f"refused by {v.guard}: {v.refusal}" for v in verdicts if v.refusal]
    if lines:
        raise Refused("\n".join(lines))


def _verdict(guard: str, refused: object, why: str, instead: str) -> Verdict:
    return Verdict(
        guard, f"{why}. {instead}, or ask the site for an exception." if refused else None
    )


def _few(counts: Ints | list[int], least: int) -> bool:
    return bool(np.any((np.asarray(counts) > 0) & (np.asarray(counts) < least)))


def _quoted(names: Iterable[str]) -> str:
    return listing((f'"{name}"' for name in dict.fromkeys(names)), most=2000)


def _is_of_terms(record: Record) -> bool:
    axes = {axis for column in columns_of(type(record)) for axis in column.axes}
    return bool(axes & {"term", "coef", "sum", "column", "score_term"})


class Gate:
    def __init__(self, policy: Policy, spec: RunSpec, propensity: RunSpec | None) -> None:
        self._policy = policy
        self._spec = spec
        self._specs = [spec, *([propensity] if propensity else [])]
        least = policy.min_count_per_grp or max(_USUAL_MIN_COUNT, spec.min_count)
        self._floor = coarsen.Floor(least, policy.min_events_per_cell)

    def judge_access(self) -> list[Verdict]:
        """Before the data are even opened."""
        policy = self._policy

        def outside(names: Iterable[str], allowed: Iterable[str] | None) -> list[str]:
            folded = {name.casefold() for name in allowed or ()}
            return [] if allowed is None else [n for n in names if n.casefold() not in folded]

        asked = (n for spec in self._specs for n in spec.variables if n.casefold() != SITE_VARIABLE)
        variables = outside(asked, policy.allowed_vars)
        datasets = outside((spec.dataset for spec in self._specs), policy.allowed_datasets)
        return [
            _verdict(
                "allowed_datasets",
                datasets,
                f"{_quoted(datasets)} may not be used",
                "Name another data set",
            ),
            _verdict(
                "allowed_vars", variables, f"{_quoted(variables)} may not be used", "Do without"
            ),
        ]

    def judge_event_times(self) -> Verdict:
        spec = self._spec
        needs = [
            *(["add dp_cd to strata_vars"] if spec.pools_risk_sets else []),
            *(["remove km_var"] if spec.km_var else []),
        ]
        refused = needs and not self._policy.allow_event_times
        instead = " and ".join(needs).capitalize()
        return _verdict(
            "allow_event_times", refused, "this run needs data for each event time", instead
        )

    def judge_rows(self, census: Census) -> list[Verdict]:
        return [
            self._judge_groups(census),
            *self._judge_terms(census),
            self._judge_events(census),
            self._judge_size(census),
        ]

    def _judge_groups(self, census: Census) -> Verdict:
        guard, least = "min_count_per_grp", self._floor.rows
        if census.rows < least and least > 1:
            why = f"the site has fewer than {least} usable rows"
            reason, rows_lost = max(census.design.left_out.items(), key=lambda each: each[1])
            if rows_lost >= least:
                why += f", as many are left out for {reason}"
                return _verdict(guard, True, why, "Mend that")
            return _verdict(guard, True, why, "Leave it out of dp_cd_list")
        # In case (b) each stratum must be named, to be matched with other sites'. Were most rows
        # in tiny ones, that would amount to sending the rows.
        rows = census.tallies[STRATUM].rows
        mostly_tiny = self._spec.pools_risk_sets and rows[rows < least].sum() > census.rows / 2
        why = f"most rows are in strata of fewer than {least}"
        return _verdict(guard, mostly_tiny, why, "Add dp_cd to strata_vars")

    def _judge_terms(self, census: Census) -> Iterator[Verdict]:
        guard, least = "min_count_per_term", self._policy.min_count_per_term
        rare = [name for name, rows, _ in census.levels if _few(rows, least)]
        rare += [name for name, rows in census.unusual.items() if _few([rows], least)]
        why = f"a value of {_quoted(rare)} is held by fewer than {least} rows"
        yield _verdict(guard, rare, why, "Drop the term or merge its levels")
        status = census.design.roles.response.status
        if status and _few([census.events, census.rows - census.events], least):
            why = (
                f'fewer than {least} rows have the event in "{status}", or fewer than that lack it'
            )
            yield _verdict(guard, True, f"{why}. {_KEEP_THE_SITE}", "Widen the outcome")
        spec = self._spec
        given = [name for name in (spec.weight, spec.freq) if name]
        scored = census.design.roles.balanced is not None
        if given and self._is_extreme(weight_concentration(census.design, "mass")):
            why = f"the weights of {_quoted(given)} rest on fewer than {least} rows"
            yield _verdict(guard, True, why, "Cap the largest")
        if scored and self._is_extreme(weight_concentration(census.design, "score")):
            why = f"the propensity weights rest on fewer than {least} rows"
            yield _verdict(guard, True, why, "Set ps_truncate or use ps_weight: overlap")

    def _judge_events(self, census: Census) -> Verdict:
        least = self._floor.events
        cells = [(name, events) for name, _, events in census.levels]
        if self._spec.pools_risk_sets:
            cells += [(name, census.tallies[STRATUM].events) for name in self._spec.local_strata]
        thin = [name for name, events in cells if _few(events, least)]
        if _few([census.events], least):
            why = f"the site as a whole has events, but fewer than {least}. {_KEEP_THE_SITE}"
            return _verdict("min_events_per_cell", True, why, "Widen the outcome")
        why = f"a value of {_quoted(thin)} has events, but fewer than {least}"
        return _verdict("min_events_per_cell", thin, why, "Drop the term or merge its levels")

    def _judge_size(self, census: Census) -> Verdict:
        design, most = census.design, self._policy.max_terms_per_row
        terms = sum(
            max(design.label_count(form.of(name)) - 1, 0) if form is Form.LABEL else 1
            for form, name in design.roles.covariates
        )
        why = f"the model has more than {most:g} terms for each row"
        return _verdict("max_terms_per_row", 0 < census.rows < terms / most, why, "Use fewer terms")

    def _is_extreme(self, concentration: drafts.Concentration) -> bool:
        return 0 < concentration.effective_rows < self._policy.min_count_per_term - 1e-9

    def _declines(self, draft: drafts.AtCoefficients) -> bool:
        enough = _EXPECTED_EVENTS_MARGIN * self._policy.min_count_per_term
        is_spread = draft.expected_events.effective_rows >= enough
        return self._is_extreme(draft.concentration) and not is_spread

    def admit(self, census: Census) -> None:
        refuse_if_any([*self.judge_access(), self.judge_event_times(), *self.judge_rows(census)])

    def release(self, census: Census, found: Iterable[drafts.Draft]) -> Answer:
        self.admit(census)
        named = coarsen.named_strata(census.tallies[STRATUM], self._floor)
        records = list(self._coarsened(found, named))
        for record in records:
            if type(record) not in replies.REPLIES:
                raise TypeError(f"{type(record).__name__} is not a reply")
            if isinstance(record, _NEED_OPT_IN) and not self._policy.allow_event_times:
                raise Refused(
                    "refused by allow_event_times: data for each event time were asked for."
                )
            if not is_finite(record):
                raise RunError("its sums overflow. Rescale the covariates or the weights.")
        fewest = {type(record).__name__: self._fewest(record, census) for record in records}
        return Answer(Parcel(records).to_parquet(), fewest=fewest)

    def _coarsened(self, found: Iterable[drafts.Draft], named: Mask) -> Iterator[Record]:
        spec, floor, policy = self._spec, self._floor, self._policy
        for draft in found:
            match draft:
                case drafts.AtCoefficients() if self._declines(draft):
                    yield from self._coarsened(draft.instead, named)
                case drafts.AtCoefficients():
                    records = list(self._coarsened(draft.drafts, named))
                    yield from records if all(map(is_finite, records)) else [replies.Declined(True)]
                case drafts.AllStrata():
                    yield coarsen.strata(draft, named | spec.pools_risk_sets, floor)
                case drafts.AllCodes():
                    yield coarsen.codes(draft, policy.min_count_per_term)
                case drafts.FullBaseline():
                    step = 1 if policy.allow_event_times else max(floor.rows, floor.events)
                    yield coarsen.baseline(draft, named, step)
                case drafts.ByPrediction():
                    yield from coarsen.bins(draft, spec.groups, spec.max_groups, floor)
                case _:
                    yield draft

    def _fewest(self, record: Record, census: Census) -> int:
        """The fewest rows behind any number in a record, or behind a difference of two.

        Under `Freq` a record's own counts are not of rows, so a lower bound stands in for them.
        """
        counts, repeated = [census.rows], self._spec.freq is not None
        if isinstance(record, replies.Strata) and self._spec.pools_risk_sets:
            counts += census.tallies[STRATUM].rows.tolist()
        elif isinstance(record, replies.ResidualBins | replies.Strata):
            counts += [self._floor.rows] if repeated else record.people.tolist()
        elif isinstance(record, replies.EventTimes):
            counts += [1] if repeated else record.count.tolist()
        elif isinstance(record, replies.Baseline):
            counts += [max(self._floor.rows, self._floor.events) if record.thinned else 1]
        elif isinstance(record, _PER_EVENT_TIME):
            counts += [1]
        elif not isinstance(record, Grid | replies.Declined | replies.Notices):
            counts += [census.events, census.rows - census.events]
        if isinstance(record, replies.RowCounts):
            counts += record.left_out.tolist()
        if isinstance(record, replies.ResidualBins | replies.Strata) or _is_of_terms(record):
            counts += [n for _, rows, _ in census.levels for n in rows.tolist()]
            counts += census.unusual.values()
        if _is_of_terms(record):
            counts += [census.fewest_in_pairs]
        if isinstance(record, replies.OutcomeValues):
            named = np.isin(census.design.labels(STATUS), record.event + record.other)
            counts += census.tallies[STATUS].rows[named].tolist()
        if isinstance(record, replies.Strata | replies.OutcomeBins):
            sides = np.append(record.events, record.people - record.events)
            counts += (np.minimum(sides, 1) if repeated else sides).tolist()
        if isinstance(record, replies.Strata):
            counts += [record.merged_events, record.merged_people - record.merged_events]
        return min((count for count in counts if count), default=0)
