"""Finished runs as a reader meets them: under their labels, and each with its exposure."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from dra_center.protocol.results import Results, RunRecord
from dra_core.plan import Family, Plan
from dra_core.plan.codes import CODED_STATUS
from dra_core.plan.effects import TIMES
from dra_core.plan.names import SITE_VARIABLE
from dra_core.spec import RunSpec
from dra_core.spec.presentation import RunPresentation, VariableLabels, codes_key
from dra_core.spec.request import Request
from dra_core.text import listing, one_line
from dra_core.values.labels import canonical, is_numeric

if TYPE_CHECKING:
    import pyarrow as pa

Row = dict[str, Any]
GROUPS = ("treated", "untreated")


@dataclass(frozen=True)
class Measure:
    """What a model's estimates are, such as hazard ratios, and their columns in `p_est`."""

    name: str
    short: str
    columns: tuple[str, str, str]  # the value and its limits

    @property
    def is_ratio(self) -> bool:
        return self.columns[0] != "Estimate"


COEFFICIENT = Measure("Coefficient", "β", ("Estimate", "LowerCL", "UpperCL"))
_MEASURES = {
    Family.COX: Measure("Hazard ratio", "HR", ("HazardRatio", "HRLowerCL", "HRUpperCL")),
    Family.LOGISTIC: Measure("Odds ratio", "OR", ("OddsRatio", "ORLowerCL", "ORUpperCL")),
    Family.POISSON: Measure("Rate ratio", "RR", ("RateRatio", "RRLowerCL", "RRUpperCL")),
    Family.LINEAR: COEFFICIENT,
}
_MEASURES[Family.SCCS] = _MEASURES[Family.POISSON]


@dataclass(frozen=True)
class Interval:
    """An estimate as it is reported: a ratio where the model has one, and its limits."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""  # why there is no value

    @classmethod
    def of(cls, row: Row, columns: Sequence[str]) -> "Interval":
        value, low, high = (row.get(column) for column in columns)
        note = row.get("Note") or ""
        if note in ("infinite", "aliased"):
            return cls(note=note)
        if value is None:
            return cls(note="no estimate")
        return cls(note="not converged") if "converge" in note else cls(value, low, high)

    def times(self, factor: float, is_ratio: bool) -> "Interval":
        """The effect of the coefficient times `factor`. Below 0, the limits change places."""

        def scaled(value: float | None) -> float | None:
            if value is None or not is_ratio:
                return value and value * factor
            return math.exp(min(factor * math.log(max(value, 1e-300)), 700))

        if factor == 1:
            return self
        low, high = (self.low, self.high) if factor > 0 else (self.high, self.low)
        return Interval(scaled(self.value), scaled(low), scaled(high), self.note)


@dataclass(frozen=True)
class Term:
    """One coefficient of a model, with its row of `p_est`."""

    variable: str
    level: str
    is_intercept: bool
    effect: Interval
    row: Row

    @property
    def p(self) -> float | None:
        tail: float | None = self.row.get("ProbChiSq", self.row.get("Probt"))
        return None if self.effect.note else tail


class Names:
    """The labels of variables and levels. A run's own come before the request's."""

    def __init__(self, *sources: dict[str, VariableLabels]) -> None:
        self._sources = sources

    def _of(self, name: str) -> list[VariableLabels]:
        return [source[name.casefold()] for source in self._sources if name.casefold() in source]

    def variable(self, name: str) -> str:
        if "*" in name and not self._of(name):
            return " \N{MULTIPLICATION SIGN} ".join(map(self.variable, name.split("*")))
        return one_line(next((own.label for own in self._of(name) if own.label), name))

    def _given(self, is_meant: Callable[[str], bool]) -> str | None:
        each = (own.label for s in self._sources for name, own in s.items() if is_meant(name))
        return next(filter(None, each), None)

    def code(self, pattern: str) -> str:
        return one_line(self._given(pattern.casefold().__eq__) or pattern)

    def codes(self, patterns: Sequence[str]) -> str:
        return listing(dict.fromkeys(map(self.code, patterns)), 4)

    def coded_outcome(self, patterns: Sequence[str]) -> str:
        """By a label for outcome_codes itself or for its whole list, or else code by code."""
        whole = self._given(lambda name: codes_key([name]) in (CODED_STATUS, codes_key(patterns)))
        return one_line(whole or self.codes(patterns))

    def level(self, name: str, level: object, otherwise: str | None = None) -> str:
        spelt = canonical(str(level))
        given = (own.levels[spelt] for own in self._of(name) if spelt in own.levels)
        return one_line(next(given, otherwise or spelt))

    def term(self, name: str, level: object) -> str:
        if level in (None, ""):
            return self.variable(name)
        return f"{self.variable(name)}: {self.level(name, level)}"


class Run:
    """One finished run: its result tables, its labels, and its estimate of the exposure."""

    def __init__(self, msoc: Results, record: RunRecord, spec: RunSpec, request: Request | None):
        self._msoc = msoc
        self._rows: dict[str, list[Row]] = {}
        self.record, self.spec, self.id = record, spec, record.run_id
        own = (request.names.get(spec.key) if request else None) or RunPresentation()
        self.given_label = own.label or self.id
        # `label` tells it from every other run. The short one does so among those of its outcome.
        self.label = self.short_label = one_line(self.given_label)
        self.names = Names(own.labels, request.settings.labels if request else {})
        self.exposure, self.treated_level = spec.plan.treatment, spec.plan.treated_level
        self.confidence = f"{100 * (1 - spec.alpha):g}%"

    def has(self, name: str) -> bool:
        return name in self.record.tables

    def table(self, name: str) -> "pa.Table":
        return self._msoc.table(self.id, name)

    def rows(self, name: str) -> list[Row]:
        """The rows of a small table, or none if the run lacks it."""
        if name not in self._rows:
            self._rows[name] = self.table(name).to_pylist() if self.has(name) else []
        return self._rows[name]

    @cached_property
    def facts(self) -> dict[str, str]:
        return {row["Description"]: row["Value"] for row in self.rows("modelinfo")}

    @cached_property
    def plan(self) -> Plan:
        """As it was fitted: person_var clusters the errors only if someone has several rows."""
        plan = self.spec.plan
        return plan if "Id Variable" in self.facts else plan.on_rows(person=None)

    @cached_property
    def measure(self) -> Measure:
        """What the estimates are. Poisson's are risk ratios if the outcome is 0 or 1."""
        spec, measure = self.spec, _MEASURES[self.spec.family]
        if spec.fine_gray:
            return replace(measure, name="Subdistribution hazard ratio", short="sHR")
        if spec.family is not Family.POISSON or spec.offset:
            return measure
        unsaid = "Rate or risk ratio" if self.plan.sandwich else measure.name
        return replace(measure, name=self.facts.get("Ratios", unsaid).removesuffix("s"))

    @cached_property
    def terms(self) -> list[Term]:
        """The model's terms: the exposure first, and then as the model lists them."""
        columns = self.measure.columns
        if self.spec.firth:  # Wald's limits are poor just where the penalty is needed
            columns = (columns[0], "HRLowerPLCL", "HRUpperPLCL")
        terms = []
        for at, row in enumerate(self.rows("p_est")):
            is_intercept = not at and "Variable" in row and not self.spec.no_intercept
            effect = Interval.of(row, COEFFICIENT.columns if is_intercept else columns)
            variable = row.get("Variable") or row["Parameter"]
            terms.append(Term(variable, row["ClassVal0"] or "", is_intercept, effect, row))
        return sorted(terms, key=lambda term: not self.is_exposure(term.variable))

    @property
    def outcome(self) -> str:
        model = self.spec.plan.model
        if model.outcome_codes:
            return self.names.coded_outcome(model.outcome_codes)
        return self.names.variable(model.censoring or model.outcome)

    def contrast(self, term: Term) -> str:
        """A term's name, with the level that it is compared to."""
        name = self.names.term(term.variable, term.level)
        reference = self._reference(term)
        return f"{name} vs {self.names.level(term.variable, reference)}" if reference else name

    def is_exposure(self, name: str | None) -> bool:
        return bool(name) and (name or "").casefold() == self.exposure.casefold()

    @property
    def answer(self) -> Term | None:
        return next((term for term in self.terms[:1] if self.is_exposure(term.variable)), None)

    @property
    def is_studied(self) -> bool:
        """A run that failed has no terms to show whether it would have estimated its exposure."""
        return bool(self.answer or (self.exposure and not self.terms))

    @cached_property
    def sign(self) -> float | None:
        """What turns the exposure's coefficient into treated against untreated, if it is known."""
        answer, spec = self.answer, self.spec
        if stated := self.rows("effect"):
            return float(stated[0]["Sign"])
        if not answer or sum(self.is_exposure(term.variable) for term in self.terms) > 1:
            return None
        if answer.level:
            return {answer.level: 1.0, self._reference(answer): -1.0}.get(self.treated_level)
        # Only in these runs do the sites insist on 0 and 1. Elsewhere the untreated may be 2.
        is_flag = spec.plan.study.exposure_var or (spec.one_round and spec.plan.model.censoring)
        return {"1": 1.0, "0": -1.0}.get(self.treated_level) if is_flag else None

    @property
    def modifiers(self) -> list[str]:
        """The variables with which the exposure interacts."""
        pairs = (product.split(TIMES) for product in self.spec.interactions)
        own = (pair for pair in pairs if any(map(self.is_exposure, pair)))
        return [name for pair in own for name in pair if not self.is_exposure(name)]

    @property
    def compares_groups(self) -> bool:
        """Whether `effect` is that of treatment, and not only a term's."""
        return not self.modifiers and (self.sign is not None or not self.answer)

    def wald(self, estimate: float | None, error: float | None) -> Interval:
        """From a coefficient and its error, to the run's own measure and level of confidence."""
        if estimate is None or not error:
            return Interval(note="no estimate")
        margin = NormalDist().inv_cdf(1 - self.spec.alpha / 2) * error
        return self.as_measure(estimate, estimate - margin, estimate + margin)

    def as_measure(self, *coefficients: float) -> Interval:
        """An estimate and its limits."""
        is_ratio = self.measure.is_ratio
        value, low, high = (math.exp(min(each, 700)) if is_ratio else each for each in coefficients)
        return Interval(value, low, high)

    def upright(self, effect: Interval) -> Interval:
        """Treated against untreated, from an estimate in the model's own coding."""
        return effect.times(self.sign or 1, self.measure.is_ratio)

    @property
    def effect(self) -> Interval:
        """The exposure's effect. Where the iterations ran out, the last of them is no answer."""
        if not self.answer or any(row["Status"] == 2 for row in self.rows("convrg_status")):
            return Interval(note=self.record.ending)
        return self.upright(self.answer.effect)

    def _reference(self, term: Term) -> str:
        return self.facts.get(f"Reference Level of {term.variable}", "")

    @property
    def _untreated_level(self) -> str:
        treated, answer = self.treated_level, self.answer
        if answer and answer.level:
            return self._reference(answer) if answer.level == treated else answer.level
        if self.sign and is_numeric(treated):
            return f"{float(treated) - self.sign:.9g}"
        return {"1": "0", "0": "1"}.get(treated, "")

    def group_name(self, group: str) -> str:
        level = self.treated_level if group == "treated" else self._untreated_level
        return self.names.level(self.exposure, level, group.capitalize())

    @property
    def comparison(self) -> str:
        return " against ".join(map(self.group_name, GROUPS))

    @property
    def is_weighted(self) -> bool:
        """Whether a sum over the fitted rows is no count of people. Pairs all weigh 1."""
        spec = self.spec
        return bool(spec.weight) or (spec.plan.design.weighs_rows and spec.ps_match != 1)

    @property
    def is_crude(self) -> bool:
        """Whether it allows for no confounder but the site."""
        plan = self.spec.plan
        others = [name for name in plan.model.covariates if not self.is_exposure(name)]
        strata = [name for name in plan.model.strata if name.casefold() != SITE_VARIABLE]
        is_designed = plan.design.weighs_rows or plan.design.has_sets or plan.rows.are_split
        return not (others or strata or is_designed or plan.rows.weight)

    @property
    def last_stage(self) -> str:
        """The stage whose rows were fitted."""
        return "after" if self.spec.ps_runid else "before"


def load_runs(msoc: Results, request: Request | None = None) -> list[Run]:
    """Every finished run, as its record says. The request gives only the labels."""
    runs: dict[str, Run] = {}
    for record in msoc.records():
        spec = RunSpec.parse(record.spec, record.run_id)
        scored = runs.get((spec.ps_runid or "").casefold())
        runs[spec.key] = Run(msoc, record, spec.scored_by(scored.spec if scored else None), request)
    _tell_apart(runs.values())
    return list(runs.values())


def _tell_apart(runs: Collection[Run]) -> None:
    """Runs that share a label gain their outcome, or failing that their RunID."""
    for suffix in (attrgetter("outcome"), attrgetter("id")):
        uses = Counter(run.label for run in runs)
        for run in runs:
            if uses[run.label] > 1:
                run.label = f"{run.short_label} ({suffix(run)})"


def random_limits(meta: Row) -> list[float]:
    """Hartung and Knapp's limits of a row of `meta`. Tables of 0.3 have only normal ones."""
    return [meta.get(f"HK{side}") or meta[side] for side in ("LowerCL", "UpperCL")]
