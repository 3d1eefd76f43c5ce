"""The pooled rows, as the sites describe them in the first round."""

import collections
from collections.abc import Iterator

import numpy as np

from dra_center.pool import Replies, blaming
from dra_core.arrays import Floats
from dra_core.errors import BadMessage, RunError
from dra_core.labels import case_warning, differ_only_in_case, in_order
from dra_core.limits import MAX_TERMS
from dra_core.records.replies import Moments, OutcomeValues, RowCounts
from dra_core.records.shapes import NUMERIC, Terms
from dra_core.records.tasks import InitialValues
from dra_core.spec import RunSpec
from dra_core.text import counted, listing


class Cohort:
    def __init__(self, spec: RunSpec, replies: Replies) -> None:
        self.spec = spec
        self._replies = replies
        self.counts = replies.each(RowCounts)
        self.moments = replies.each(Moments)
        for site, moments in self.moments.items():
            with blaming(site):
                self._validate(self.counts[site], moments.terms)
                size = len(moments.terms)
                replies.by_site[site].expect(term=size, sum=size + 1, column=size + 2)
        self.people: int = replies.total(RowCounts, "people")
        self.events: int = replies.total(RowCounts, "events")
        self.weight: float = replies.total(RowCounts, "weight")
        self.event_weight: float = replies.total(RowCounts, "event_weight")
        if not self.people:
            raise RunError(
                "no site has a usable row, so there are no events or outcomes to fit."
                f" {self._left_out()}"
            )
        self.references: dict[str, str] = {}
        self.levels = {
            name: self._levels_of(name) for name in spec.covariates if spec.is_class(name)
        }
        self.terms = self._pooled_terms()
        self.covariance = np.zeros((len(self.terms), len(self.terms)))
        for site, counts in self.counts.items():
            offset = self.recoding(site)[1:, 0]
            scatter = self.site_scatter(site) + counts.weight * np.outer(offset, offset)
            self.covariance += scatter / self.weight

    def _validate(self, counts: RowCounts, terms: Terms) -> None:
        if (
            not counts.events <= counts.people >= counts.used <= counts.read
            or min(counts.weight, counts.event_weight) < 0
            or (counts.used > 0) != (counts.weight > 0)
        ):
            raise BadMessage("its counts do not add up")
        numeric = [
            v for v, level in zip(terms.variable, terms.level, strict=True) if level == NUMERIC
        ]
        expected = [name for name in self.spec.covariates if not self.spec.is_class(name)]
        if [n.casefold() for n in numeric] != [n.casefold() for n in expected]:
            raise BadMessage("its terms are not those of the run")

    def _levels_of(self, name: str) -> list[str]:
        return in_order(
            level
            for moments in self.moments.values()
            for variable, level in zip(moments.variable, moments.level, strict=True)
            if variable.casefold() == name.casefold()
        )

    def _pooled_terms(self) -> Terms:
        pairs = []
        for name in self.spec.covariates:
            levels = self.levels.get(name, [NUMERIC])
            if name in self.levels:
                self.references[name] = self.spec.reference_level(name) or levels[-1]
                if self.references[name] not in levels:
                    raise RunError(
                        f'class_ref gives "{self.references[name]}" for {name}, which no site has. '
                        f"Choose among {listing(levels)}."
                    )
            pairs += [(name, level) for level in levels if level != self.references.get(name)]
        if not 0 < len(pairs) <= MAX_TERMS:
            raise RunError(
                f"the model has {len(pairs):,} terms, and must have 1 to {MAX_TERMS:,}. Check the"
                " levels of class_vars."
            )
        terms = Terms(tuple(p[0] for p in pairs), tuple(p[1] for p in pairs), np.zeros(len(pairs)))
        means = [terms.recoding(moments.terms)[1:, 0] for moments in self.moments.values()]
        return terms.centred_on(self.mean_of(np.array(means)))

    def mean_of(self, by_site: Floats) -> Floats:
        """As offsets from one site's, so that a constant's mean is exact."""
        weights = np.array([counts.weight for counts in self.counts.values()])
        base = by_site[weights.argmax()]
        return np.asarray(base + weights @ (by_site - base) / self.weight)

    def recoding(self, site: str) -> Floats:
        """From a site's first-round [1, z] to the pooled."""
        return self.terms.recoding(self.moments[site].terms)

    def site_scatter(self, site: str) -> Floats:
        select = self.recoding(site)[1:, 1:]
        return np.asarray(select @ self.moments[site].scatter @ select.T)

    def require_no_reference_in(self, given: InitialValues) -> None:
        for name, level in self.references.items():
            if given.for_names((name + level,)).any():
                raise RunError(
                    f"{self.spec.initial_table} gives a value for {name}{level}, the reference "
                    "level. Remove that column, or set class_ref."
                )

    def outcome_codes(self) -> tuple[list[str], list[str]]:
        """The codes that were taken as events, and the others."""
        found = self._replies.some(OutcomeValues).values()
        events = in_order(code for values in found for code in values.event)
        rare = ["(codes too rare to name)"] if any(values.rare_event for values in found) else []
        return events + rare, in_order(code for values in found for code in values.other)

    def require_events(self, remedy: str) -> None:
        if not self.events:
            raise RunError(f"there are no events at any site. {remedy} {self._left_out()}".strip())

    def _left_out(self) -> str:
        reasons: collections.Counter[str] = collections.Counter()
        for counts in self.counts.values():
            reasons.update(dict(zip(counts.reason, counts.left_out.tolist(), strict=True)))
        lines = [f"{count:,} for {reason}" for reason, count in reasons.items()]
        total = counted(reasons.total(), "row was", "rows were")
        return f"{total} left out: {listing(lines)}." if lines else ""

    def warnings(self) -> Iterator[str]:
        if left_out := self._left_out():
            yield left_out
        for site, counts in self.counts.items():
            if not counts.used:
                yield f"Site {site} has no usable rows."
        for name, levels in self.levels.items():
            if len(levels) == 1:
                yield f"{name} has only one level, and adds no term."
            if differ_only_in_case(levels):
                yield case_warning(name)
        yield from self._replies.notices()
