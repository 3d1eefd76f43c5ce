"""Findings too fine to leave as they are. They have no Parquet form; the gate coarsens them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels
from dra_core.maths.cells import Cells
from dra_core.plan import Plan
from dra_core.records.masked import FIT
from dra_core.records.patterns import PatternsFound, Spelling
from dra_core.records.record import Reply, is_blank
from dra_core.records.study import STAGES
from dra_site.memory.store import Ruling
from dra_site.memory.totals import FOLLOW_UP, OF_SUBGROUPS, group_names, name_in
from dra_site.release.counts import Concentration, Counts, Tally
from dra_site.release.cuts import Spans, StepCounts
from dra_site.release.thresholds import Thresholds


@dataclass(frozen=True)
class AtCoefficients:
    """Drafts that depend on coefficients, and what to send if those are too extreme."""

    drafts: Sequence["Draft"]
    concentration: Concentration
    instead: Sequence["Draft"] = ()
    # Where no sum for one event time leaves, a row's weight in what does is its expected events.
    expected_events: Concentration = field(default_factory=Concentration)


@dataclass(frozen=True)
class AllStrata:
    labels: Labels
    tally: Tally
    sums: Floats  # of the weighted terms, a column per stratum
    spread: Floats  # each term's standard deviation


@dataclass(frozen=True)
class AllCodes:
    labels: Labels
    rows: Ints
    is_event: Sequence[bool]


@dataclass(frozen=True)
class FullBaseline:
    labels: Labels
    cells: Cells
    hazard: Floats
    event_rows: Ints


@dataclass(frozen=True)
class ByPrediction:
    """Sums for each distinct linear predictor, in its order."""

    rows: Ints
    events: Ints
    people: Ints
    event_people: Ints
    sums: Floats  # of the linear predictor, then the family's own measures
    spread: Floats  # how much one row's value of each varies
    fine_bins: bool  # whether ROC bins are wanted as well


@dataclass(frozen=True)
class Piece:
    """A piece of description, which is held back if any count in it is small but not 0."""

    name: str
    record: Reply
    rows: Ints  # each is held to min_count_per_grp
    events: Ints  # each to min_events_per_cell
    unguarded: Ints  # other counts that it shows
    over: Sequence[tuple[str, int]] = ()  # the name and pattern of each total in it, beside counts
    is_sound: bool = True  # not so for a column with a level or a text that it should not have
    # For sums of curves, whose spans follow from the thresholds: the piece as it may leave.
    coarsen: Callable[[Thresholds, bool], "Piece"] | None = None
    steps: StepCounts | None = None  # under secure sums, the counts behind them
    spans: Spans | None = None
    # If small counts are merged: the record, given the `rows` that were judged and min_cell_size.
    merged: Callable[[Ints, int], Reply] | None = None

    @property
    def says_whom(self) -> bool:
        """Whether it has counts to be judged by, unless it holds no number at all."""
        return bool(self.rows.size or self.events.size) or is_blank(self.record)

    def at_floor(self, least: Thresholds, known_weights: bool = False) -> "Piece":
        return (
            replace(self.coarsen(least, known_weights), steps=self.steps) if self.coarsen else self
        )

    @cached_property  # the outcomes of a study share their pieces
    def fewest(self) -> list[int]:
        """The least above 0 among the rows, the events and the unguarded; 0 where none is."""
        listed = (each.ravel().tolist() for each in (self.rows, self.events, self.unguarded))
        return [min((n for n in each if n > 0), default=0) for each in listed]


@dataclass(frozen=True)
class AllScoreBins:
    """By stage, arm, and equal bins of the score."""

    rows: Ints
    people: Ints
    weight: Floats


@dataclass(frozen=True)
class CodeMeasures:
    """A number for each of some codes, whose names may leave only if their counts pass."""

    names: Labels = ()
    values: Floats = field(default_factory=lambda: np.zeros(0))
    fewest: Floats = field(default_factory=lambda: np.zeros(0))  # people with it, or without
    chosen: int = 0  # how many codes the score gives a coefficient


@dataclass(frozen=True)
class PatternPeople:
    """For each of a plan's `pattern_lists`, the cohort's people by pattern and spelling."""

    lists: Sequence[Ints]

    def told(self, least: int) -> PatternsFound:
        """Nobody and too few are told alike, so that no pattern asks after one person."""
        asked = [people[:, Spelling.AS_ASKED] for people in self.lists]
        is_main = [(people >= least) & (10 * people >= people.max()) for people in asked]
        enough = np.vstack(self.lists) >= least
        return PatternsFound(enough.astype(np.int64), np.concatenate(is_main).astype(np.int64))


Coarsened: TypeAlias = AllStrata | AllCodes | FullBaseline | ByPrediction | AllScoreBins
Draft: TypeAlias = Reply | AtCoefficients | Piece | PatternPeople | Coarsened


@dataclass(frozen=True)
class Allowed:
    """What the one rule allows a run, or one of its variants. By default, everything."""

    ruling: Ruling = field(default_factory=lambda: Ruling(key="", request=""))
    tag: str = ""
    weights_are_known: bool = False  # the center could work out anyone's from their covariates
    hides_own_fit: bool = False  # it would make them so
    overlaps: Callable[[], Mapping[str, Ints]] = dict  # for the other sites

    def near(self, name: str, pattern: int = 0) -> str:
        """The run that a total is still near, if any."""
        return self.ruling.near.get(name_in(self.tag, name, pattern), "")

    def left_out(self, names: Iterable[str], pattern: int = 0) -> list[int]:
        each = (self.ruling.left_out.get(name_in(self.tag, name, pattern), ()) for name in names)
        return [member for members in each for member in members]

    @property
    def fit_is_near(self) -> str:
        own = (
            run for name, run in self.ruling.near.items() if name.startswith(f"{self.tag}/{FIT}")
        )
        return next(own, "")

    @property
    def subgroups_are_near(self) -> str:
        """The run that they are still near, with whomever is left out of them."""
        near = (self.ruling.near.get(name) for name in OF_SUBGROUPS)
        return next(filter(None, near), "")

    @property
    def follow_up_is_near(self) -> bool:
        names = group_names(FOLLOW_UP, STAGES[1])
        return any(map(self.near, names)) or bool(self.left_out(names))


@dataclass(frozen=True)
class Found:
    """All that a run, or one of its subgroups, has worked out in one round."""

    plan: Plan
    counts: Counts
    drafts: Sequence[Draft]
    fixed: Counts | None = None  # under secure sums: the counts in cells that add across sites
    # In the first round, by group: those before, after, and with events. Then the last two again,
    # with any whom the one rule leaves out.
    heads: Ints | None = None
    allowed: Allowed = field(default_factory=Allowed)
    # Under secure sums: the people with each level of those variables that the fit waits for.
    levels: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    telling_codes: CodeMeasures = field(default_factory=CodeMeasures)  # by their correlations
    code_balance: CodeMeasures = field(default_factory=CodeMeasures)  # SMDs after the design

    @property
    def pieces(self) -> list[Piece]:
        return [draft for draft in self.drafts if isinstance(draft, Piece)]

    @property
    def of_the_fit(self) -> list[Draft]:
        return [draft for draft in self.drafts if not isinstance(draft, Piece)]
