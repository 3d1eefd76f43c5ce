"""The pooled strata, and the tables that have a row or a curve for each."""

import collections
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.findings.cohort import PooledTerms
from dra_center.pool import Pool, blaming
from dra_center.tables import frames
from dra_center.tables.cox import censoring_summary
from dra_core.errors import BadMessage
from dra_core.maths.arrays import Floats, Ints, Labels, positions
from dra_core.plan import SITE_VARIABLE
from dra_core.records.replies import Strata
from dra_core.values.labels import SEPARATOR, case_warning, differ_only_in_case, in_order

_TINY_STRATUM = 6  # people at one site


class PooledStrata:
    """The strata of all the sites, with their sizes, events and covariate means."""

    def __init__(self, cohort: PooledTerms, first: Pool) -> None:
        self._cohort = cohort
        self._plan = plan = cohort.plan
        self._by_site = first.each(Strata)
        named = {site: self.labels_at(site, part.labels) for site, part in self._by_site.items()}
        labels = tuple(in_order(label for some in named.values() for label in some))
        counts = np.zeros((2, len(labels)), dtype=np.int64)
        weight, sums = np.zeros(len(labels)), np.zeros((len(cohort.terms), len(labels)))
        for site, part in self._by_site.items():
            at, to = positions(named[site], labels), cohort.recoding(site)
            counts[:, at] += [part.people, part.events]
            weight[at] += part.weight
            sums[:, at] += (to[1:, 1:] @ part.mean + to[1:, :1]) * part.weight
        # In case (a) the sites have merged their small strata. In case (b) only the pool can tell.
        least = max(part.min_count for part in self._by_site.values())
        shown = counts[0] >= (least if plan.model.pools_risk_sets and plan.model.strata else 0)
        self.labels: Labels = tuple(
            label for label, show in zip(labels, shown, strict=True) if show
        )
        self._counts = counts[:, shown]
        self._means = sums[:, shown] / weight[shown]  # about the pooled mean
        parts = self._by_site.values()
        self.merged = int((~shown).sum()) + sum(part.merged_strata for part in parts)
        at_sites = np.sum([(part.merged_people, part.merged_events) for part in parts], axis=0)
        self._merged_counts = counts[:, ~shown].sum(axis=1) + at_sites

    def labels_at(self, site: str, own: Labels) -> Labels:
        """With dp_cd in its place, if it is one of the strata variables."""
        plan = self._plan
        with blaming(site):
            if any(
                label.count(SEPARATOR) != max(len(plan.model.local_strata) - 1, 0) for label in own
            ):
                raise BadMessage("its strata are not those of the run")
        if plan.model.pools_risk_sets:
            return own
        at = [name.casefold() for name in plan.model.strata].index(SITE_VARIABLE)
        split = (label.split(SEPARATOR) if plan.model.local_strata else [] for label in own)
        return tuple(SEPARATOR.join([*parts[:at], site, *parts[at:]]) for parts in split)

    def warnings(self) -> Iterator[str]:
        if not self._plan.model.pools_risk_sets or not self._plan.model.strata:
            return
        if differ_only_in_case(label for part in self._by_site.values() for label in part.labels):
            yield case_warning(" ".join(self._plan.model.strata))
        sizes = collections.defaultdict(list)
        for part in self._by_site.values():
            for label, people in zip(part.labels, part.people.tolist(), strict=True):
                sizes[label].append(people)
        tiny = [max(people) <= _TINY_STRATUM for people in sizes.values() if len(people) > 1]
        if sum(tiny) > len(tiny) / 2:
            yield (
                "Most strata that span sites are tiny. If their values are ids that restart at "
                "each site, such as matched pairs, add dp_cd to strata_vars."
            )

    def _columns(self, stratum: pa.Array) -> list[tuple[str, object]]:
        parts = [label.split(SEPARATOR) for label in self.labels]
        values = (
            frames.Named(name, frames.typed([part[at] for part in parts]).take(stratum))
            for at, name in enumerate(self._plan.model.strata)
        )
        return [("Stratum", pa.array(np.arange(1, len(parts) + 1)).take(stratum)), *values]

    def censoring_summary(self) -> pa.Table:
        rows = (
            [(at, *counts, "") for at, counts in enumerate(self._counts.T.tolist())]
            if self._plan.model.strata
            else []
        )
        if self.merged:
            rows.append((None, *self._merged_counts.tolist(), f"{self.merged:,} strata merged"))
        rows.append((None, self._cohort.people, self._cohort.events, "Total"))
        stratum, people, events, notes = zip(*rows, strict=True)
        columns = self._columns(pa.array(stratum, pa.int64()))
        return censoring_summary(columns, people, events, notes)

    def baselines(
        self, stratum: Ints, time: Floats, log_hazard: Floats, beta: Floats, warnings: list[str]
    ) -> dict[str, pa.Table]:
        """`log_hazard` is at the pooled means. A stratum of -1 is one that is not shown."""
        order = np.lexsort((time, stratum))
        order = order[stratum[order] >= 0]
        stratum, time, log_hazard = stratum[order], time[order], log_hazard[order]
        terms = self._cohort.terms
        at_zero = np.exp(log_hazard - beta @ terms.centre)
        representable = (at_zero >= np.finfo(float).tiny) & np.isfinite(at_zero)
        if not representable.all():
            warnings.append(
                "The baseline hazard at covariates 0 cannot be represented as a number, so CumHaz "
                "is left empty. Use baseln_survival, or centre the covariates."
            )
        lead = [*self._columns(pa.array(stratum)), frames.Named(self._plan.model.outcome, time)]
        survival = np.exp(-np.exp(log_hazard + (beta @ self._means)[stratum]))
        means = (row[stratum] for row in self._means + terms.centre[:, None])
        return {
            "baseln_hazard": frames.table(
                *lead, ("CumHaz", np.where(representable, at_zero, np.nan))
            ),
            "baseln_survival": frames.table(
                *lead, ("Survival", survival), *frames.by_term(terms.names, means)
            ),
        }
