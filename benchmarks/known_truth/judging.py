"""From readings to figures, and which of those are beyond chance.

A first look picks out suspects. Fresh replicates alone then judge them, so the allowance for chance
is shared among a few suspects, and not among thousands of figures.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from known_truth.readings import Estimate, NullTest, Reading, Rule

LEAST_COVERAGE = 0.92
MOST_BIAS = 0.2  # in errors
FEWEST_ALARMS, MOST_ALARMS = 0.02, 0.08  # of a test at 5%
SUSPECT = 0.02  # the p that earns a second look
CHANCE = 0.025  # of any false failure among the figures, and again among the kinds
FEWEST_GIVEN = 5  # for a mean to be judged
Z = stats.norm.isf(0.025)
MOST_KNOWN_BIAS = 1  # no cause excuses more
MOST_DECLINED = 0.1  # beyond that, the replicates that pass a guard are no fair sample


@dataclass(frozen=True)
class Figure:
    """One reading of one case, over its replicates."""

    case: str
    kind: str
    name: str
    replicates: int
    given: Mapping[int, Reading]  # by replicate

    @property
    def key(self) -> tuple[str, str, str]:
        return self.case, self.kind, self.name

    @property
    def declined(self) -> float:
        return 1 - len(self.given) / self.replicates

    def _each(self, form: type) -> list:
        return [reading for reading in self.given.values() if isinstance(reading, form)]

    @cached_property
    def covered(self) -> dict[int, bool]:
        """Whether the limits held the truth, in each replicate that gave any."""
        return {
            number: not (each.truth < each.lower or each.truth > each.upper)
            for number, each in self.given.items()
            if isinstance(each, Estimate) and not np.isnan([each.lower, each.upper]).all()
        }

    @cached_property
    def misses(self) -> np.ndarray:
        """Each estimate less its truth, in errors: as the limits state them, or else the spread."""
        estimates = self._each(Estimate)
        if len(estimates) < FEWEST_GIVEN:
            return np.array([])
        misses = np.array([each.value - each.truth for each in estimates])
        stated = np.array([(each.upper - each.lower) / (2 * Z) for each in estimates])
        stated = stated[stated > 0]
        return misses / (np.median(stated) if len(stated) else misses.std(ddof=1))

    @property
    def p_values(self) -> np.ndarray:
        return np.array([each.p for each in self._each(NullTest)])

    @property
    def breaches(self) -> list[Rule]:
        return [each for each in self._each(Rule) if not each.holds]

    @property
    def coverage(self) -> float:
        return np.mean(list(self.covered.values())) if self.covered else math.nan

    @property
    def bias(self) -> float:
        return self.misses.mean() if len(self.misses) else math.nan

    @property
    def alarms(self) -> float:
        return np.mean(self.p_values < 0.05) if len(self.p_values) else math.nan

    @cached_property
    def doubts(self) -> dict[str, float]:
        """Each way to fall short, with the p of so bad a figure if dra is just at the bound."""
        doubts = {}
        if count := len(self.covered):
            hits = sum(self.covered.values())
            doubts["covers too seldom"] = stats.binom.cdf(hits, count, LEAST_COVERAGE)
        if count := len(self.misses):
            excess = (abs(self.bias) - MOST_BIAS) / stats.sem(self.misses)
            doubts["biased"] = stats.t.sf(excess, count - 1)
        if count := len(self.p_values):
            alarms = np.sum(self.p_values < 0.05)
            doubts["rejects too often"] = stats.binom.sf(alarms - 1, count, MOST_ALARMS)
            if not self._each(NullTest)[0].may_be_timid:
                # Rejections are too few to count, so judge the size of the chi-squares.
                scale = (Z / stats.norm.isf(FEWEST_ALARMS / 2)) ** 2
                total = stats.chi2.isf(self.p_values, 1).sum()
                doubts["rejects too seldom"] = stats.chi2.cdf(total / scale, count)
        return doubts

    def joined(self, later: "Figure") -> "Figure":
        """The figure over both looks."""
        more = {self.replicates + number: each for number, each in later.given.items()}
        count = self.replicates + later.replicates
        return replace(self, replicates=count, given={**self.given, **more})


def known_cause(figure: Figure, fault: str) -> str | None:
    """Why a bias follows from what was asked for. docs/validity.md explains each."""
    if fault != "biased" or abs(figure.bias) > MOST_KNOWN_BIAS:
        return None
    if figure.declined > MOST_DECLINED:
        return "given only where its counts pass"
    if figure.kind == "Table 1's means" and "/matched_2/" in figure.case:
        return "second matches run short"
    return "the lasso's shrinkage" if figure.case == "lasso/codes" else None


@dataclass(frozen=True)
class Verdict:
    """Every figure, and what is wrong with those that fail."""

    figures: list[Figure]
    failures: list[tuple[Figure, str]]
    known: list[tuple[Figure, str]]  # biases, each with its cause


def figures_of(replicates: Mapping[str, Sequence[Sequence[Reading]]]) -> list[Figure]:
    """The figures of each case's replicates."""
    figures = []
    for case, each in replicates.items():
        given = defaultdict(dict)
        for number, readings in enumerate(each):
            for reading in readings:
                own = given[reading.kind, reading.name]
                if reading.is_given:
                    own[number] = reading
        figures += [Figure(case, *key, len(each), own) for key, own in given.items()]
    return figures


def grouped(figures: Sequence[Figure], field: str) -> dict[str, list[Figure]]:
    groups = defaultdict(list)
    for figure in figures:
        groups[getattr(figure, field)].append(figure)
    return groups


def _suspicions(figure: Figure) -> list[str]:
    return [fault for fault, p in figure.doubts.items() if p < SUSPECT]


def suspects(figures: Sequence[Figure]) -> list[Figure]:
    return [figure for figure in figures if _suspicions(figure)]


def _confirmed(first: Sequence[Figure], second: Mapping[tuple, Figure]) -> dict[tuple, list[str]]:
    """The suspicions that the second look bears out, by Holm's rule."""
    trials = sorted(
        (second[figure.key].doubts.get(fault, 1), figure.key, fault)
        for figure in first
        if figure.key in second
        for fault in _suspicions(figure)
    )
    faults = defaultdict(list)
    for rank, (p, key, fault) in enumerate(trials):
        if p > CHANCE / (len(trials) - rank):
            break
        faults[key].append(fault)
    return faults


def _joint_shortfall(figures: Sequence[Figure]) -> tuple[float, float]:
    """The coverage of these figures together, and its p. Those of one replicate are correlated."""
    by_replicate = defaultdict(list)
    for figure in figures:
        for number, hit in figure.covered.items():
            by_replicate[figure.case, number].append(hit)
    hits = np.array([sum(each) for each in by_replicate.values()])
    counts = np.array([len(each) for each in by_replicate.values()])
    if len(counts) < FEWEST_GIVEN:
        return math.nan, 1
    excess = hits - LEAST_COVERAGE * counts
    return hits.sum() / counts.sum(), stats.norm.cdf(excess.sum() / np.linalg.norm(excess))


def judge(first: Sequence[Figure], second: Sequence[Figure]) -> Verdict:
    """The verdict on the first look, and on the second look at its suspects' cases."""
    later = {figure.key: figure for figure in second}
    faults = _confirmed(first, later)
    figures = [each.joined(later.pop(each.key)) if each.key in later else each for each in first]
    figures += later.values()
    failures = [(each, ", ".join(faults[each.key])) for each in figures if each.key in faults]
    for figure in figures:
        if breaches := figure.breaches:
            failures.append((figure, f"broken {len(breaches)} times, as by {breaches[0].seen}"))
    for own in grouped(figures, "case").values():
        if not any(figure.given for figure in own):
            failures.append((own[0], "the whole case was declined"))
    kinds = grouped(first, "kind")
    for kind, own in kinds.items():
        coverage, p = _joint_shortfall(own)
        if p < CHANCE / len(kinds):
            whole = Figure("all", kind, "together", 0, {})
            failures.append((whole, f"covers only {coverage:.1%}"))
    known = [(each, cause) for each, fault in failures if (cause := known_cause(each, fault))]
    return Verdict(figures, [each for each in failures if not known_cause(*each)], known)
