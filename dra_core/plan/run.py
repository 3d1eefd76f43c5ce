"""One run's plan, and what follows from several of its values at once."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from dra_core.plan.codes import (
    CODED_STATUS,
    COMPETING,
    CONTROLS,
    PatternList,
    Patterns,
    Records,
    patterns_in,
    setting_of,
    spelt_out,
)
from dra_core.plan.cohort import Rows
from dra_core.plan.formulas import Formula, names_read, needed
from dra_core.plan.model import Model
from dra_core.plan.names import SET_VARIABLE, SITE_VARIABLE, ByName, folded, is_among, once_each
from dra_core.plan.values import Design, Study
from dra_core.values.labels import OTHER, in_order


@dataclass(frozen=True)
class Plan:
    """Everything that a run asks for. Equal values in two plans are the same work."""

    run_id: str
    sites: tuple[str, ...]
    secure_sums: bool
    site_results: bool
    blind: bool
    min_count: int
    rows: Rows
    score: "Plan | None"  # the propensity run's
    design: Design
    model: Model
    study: Study
    digest: str = field(compare=False, repr=False)  # of its keys. Sites store it, and sign it.

    @property
    def is_fitted(self) -> bool:
        """Whether the center fits its model."""
        return not (self.blind or self.model.keeps_scores_at_sites)

    @property
    def compares_groups(self) -> bool:
        return bool(self.exposure) and not (self.model.keeps_scores_at_sites or self.rows.are_split)

    def fit_alone(self) -> Self:
        """What its variants start from."""
        study = replace(
            self.study, subgroups=ByName({}), periods=(), negative_controls=(), km_var=None
        )
        return replace(self, study=study, model=replace(self.model, ph_test=None))

    @property
    def is_variant(self) -> bool:
        return bool(self.rows.subgroup or self.rows.period)

    def with_outcome(self, pattern: str | None) -> Self:
        """The fit alone, with a negative control as its outcome; or with follow-up and no event."""
        model = replace(
            self.model,
            censoring=pattern and CODED_STATUS,
            censored_values=("0",),
            competing_values=(COMPETING,) * bool(self.model.competing_codes),
            outcome_codes=(pattern,) if pattern else (),
            ph_test=None,
        )
        return replace(self.fit_alone(), blind=False, model=model)

    def filled_with(self, fills: Mapping[str, float] | None) -> Self:
        """With None, its missing values stay missing."""
        return replace(
            self, model=replace(self.model, fills=None if fills is None else ByName(fills))
        )

    def unblinded(self) -> Self:
        return replace(self, blind=False)

    def on_rows(self, **changes: Any) -> Self:
        return replace(self, rows=replace(self.rows, **changes))

    @property
    def levels_to_fit(self) -> tuple[str, ...]:
        """Under masks, the class variables of the fit or the curves whose levels are unknown."""
        model = self.model
        if not self.secure_sums or model.keeps_scores_at_sites:
            return ()
        names = once_each(filter(model.is_class, (*model.covariates, self.study.km_var or "")))
        return tuple(name for name in names if not model.declared_levels(name))

    def with_levels(self, named: Mapping[str, Sequence[str]]) -> Self:
        """With the levels that the sites have named. Any other value is then `(other)`."""
        model, named = self.model, ByName(named)
        found = {
            name: in_order({*named[name], model.class_ref.get(name) or OTHER} - {OTHER})
            for name in self.levels_to_fit
            if name in named
        }
        levels = {name: (*each, OTHER) for name, each in found.items()}
        references = {name: model.reference(name, each) for name, each in found.items() if each}
        settled = replace(
            model,
            class_levels=ByName({**model.class_levels, **levels}),
            class_ref=ByName({**references, **model.class_ref}),
        )
        return replace(self, model=settled) if found else self

    @property
    def found_levels(self) -> dict[str, tuple[str, ...]]:
        """Those that `with_levels` has settled."""
        listed = self.model.class_levels.items() if self.secure_sums else ()
        return {name: levels for name, levels in listed if OTHER in levels}

    def _with_design(self, design: Design) -> Self:
        strata = tuple(name for name in self.model.strata if name.casefold() != SET_VARIABLE)
        return replace(self, design=design, model=replace(self.model, strata=strata))

    @property
    def awaits_scores(self) -> bool:
        """Whether the center must send it a fitted propensity model."""
        return bool(self.score and not self.score.model.keeps_scores_at_sites)

    def unweighted(self) -> Self:
        """As it can be judged before its pooled scores exist: with no row trimmed or unmatched."""
        is_pooled = self.score and not self.score.model.by_site and self.exposure
        return self._with_design(Design()) if is_pooled else self

    @property
    def would_mix_sites(self) -> bool:
        """Whether weights that keep each site's share treated would meet in a fit across sites."""
        model, design = self.model, self.design
        is_local = self.score and self.score.model.by_site and design.weighting == "stabilized"
        within = (*model.strata, *filter(model.is_class, model.covariates))
        is_within = model.by_site or is_among(SITE_VARIABLE, within)
        return bool(design.weighs_rows and (design.strata or is_local) and not is_within)

    def standardised(self) -> Self:
        """The form that its curves, rates and balance describe, with both groups like the target.

        A fit by site needs that only within each. Pooled tables need the same mix of sites too.
        """
        design = self.design
        is_unweighted = design.is_conditional and design.weighting == "none"
        weighting = "ate" if is_unweighted or design.weighting == "stabilized" else design.weighting
        form = replace(design, weighting=weighting, is_conditional=False)
        form = replace(form, is_stabilised=not (design.strata and weighting != "none"))
        return self if form == design else self._with_design(form)

    @property
    def key(self) -> str:
        """The run's name as it is compared: Windows file names ignore case."""
        return self.run_id.casefold()

    @cached_property
    def name(self) -> str:
        """Of its values, for work that is kept in files."""
        return hashlib.sha256(repr(self).encode()).hexdigest()[:16]

    @property
    def network(self) -> tuple[str, ...]:
        """The sites among which its sums are masked. That holds for a whole request."""
        return tuple(sorted(self.sites)) if self.secure_sums else ()

    @property
    def sandwich(self) -> bool:
        model, is_clustered = self.model, self.rows.cluster and not self.rows.are_split
        return bool(model.robust or model.fine_gray or is_clustered or self.design.weighs_rows)

    @property
    def tells_people_apart(self) -> bool:
        """With no times, nothing but a score's columns can tell a person's id from a clinic's."""
        rows = self.rows
        return bool(rows.cluster and (rows.entry or rows.are_split or self.model.by_site))

    @property
    def exposure(self) -> str | None:
        """The column whose two groups a study's tables compare."""
        if self.study.exposure_var:
            return self.study.exposure_var
        if self.score:
            return self.score.model.outcome
        return self.model.covariates[0] if self.model.one_round and self.model.censoring else None

    @property
    def treatment(self) -> str:
        """The exposure's name, or nothing."""
        return self.exposure or ""

    @property
    def treated_level(self) -> str:
        return self.score.model.event_value if self.score and not self.study.exposure_var else "1"

    @property
    def curve_levels(self) -> tuple[str, ...]:
        """Those of km_var, if they are fixed. A level that no site has named has no curve."""
        declared = self.model.declared_levels(self.study.km_var or "")
        if not self.secure_sums:
            return declared
        return tuple(level for level in declared if level != OTHER) or ("0", "1")

    @property
    def _scored(self) -> tuple[str, ...]:
        return self.score.model.covariates if self.score else ()

    @cached_property
    def described(self) -> tuple[str, ...]:
        """The variables of `table1`."""
        if not self.exposure or self.is_variant or self.rows.are_split:
            return ()
        listed = self.study.describe_vars or (*self._scored, *self.model.covariates)
        return once_each(listed, but=self.exposure)

    @cached_property
    def compared(self) -> dict[str, "Plan"]:
        """Those and the score's, for `balance`, each with the run that says what it is."""
        if not self.exposure or self.rows.period or self.rows.are_split:
            return {}
        theirs = folded(self._scored) - folded((*self.model.covariates, *self.model.class_vars))
        names = once_each((*self._scored, *self.described))
        return {n: self.score if self.score and n.casefold() in theirs else self for n in names}

    @property
    def column_strata(self) -> tuple[str, ...]:
        """The strata variables that are columns of the data."""
        made = (SITE_VARIABLE, SET_VARIABLE) if self.design.is_conditional else (SITE_VARIABLE,)
        return tuple(name for name in self.model.strata if not is_among(name, made))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Every column that plays a part in the run, once each. Any may be a derived one."""
        rows, model, study = self.rows, self.model, self.study
        strata = (n for n in model.strata if is_among(n, (*self.column_strata, SITE_VARIABLE)))
        named = (
            *(rows.entry, model.outcome, model.censoring, *model.covariates, *strata),
            *(rows.weight, rows.freq, rows.id_var, study.km_var, model.offset),
            *(study.exposure_var, *study.subgroups, *study.describe_vars, *self.design.exact),
        )
        return once_each(filter(None, named))

    def _names_used(self) -> list[str]:
        of_scores = self.score.variables if self.score else ()
        grouping = [self.rows.subgroup.variable] if self.rows.subgroup else []
        return [*self.variables, *of_scores, *grouping, *names_read(self.rows.conditions)]

    @cached_property
    def derivations(self) -> tuple[Formula, ...]:
        """The formulas that the run needs. It sees those of its propensity run too."""
        first = self.score.rows.derive if self.score else ()
        own = (formula for formula in self.rows.derive if not is_among(formula[0], dict(first)))
        return needed((*first, *own), self._names_used())

    def sources(self, names: Iterable[str | None]) -> frozenset[str]:
        """These columns, and all that their formulas read."""
        named = list(filter(None, names))
        return folded((*named, *names_read(needed(self.derivations, named))))

    def _of_the_file(self, names: tuple[str, ...]) -> tuple[str, ...]:
        derived = folded(
            (*dict(self.derivations), *[CODED_STATUS] * bool(self.model.outcome_codes))
        )
        return tuple(name for name in names if name.casefold() not in derived)

    @cached_property
    def columns_read(self) -> tuple[str, ...]:
        """Every column of the file that the run and its propensity run read, with any dp_cd."""
        linking = (name for records in self.records_read for name in records.columns)
        read = self._of_the_file((*self._names_used(), *names_read(self.derivations)))
        return once_each((*read, *linking))

    @cached_property
    def pattern_lists(self) -> tuple[PatternList, ...]:
        """Those that choose its rows, its columns, its outcome and its controls."""
        found = [
            *(self.rows.cohort.pattern_lists if self.rows.cohort else ()),
            *patterns_in((*self.derivations, *self.rows.conditions)),
            ("outcome_codes", self.model.outcome_codes),
            ("competing_codes", self.model.competing_codes),
            ("exclude_codes", self.model.exclude_codes),
            (CONTROLS, self.study.negative_controls),
        ]
        return tuple(dict.fromkeys((key, patterns) for key, patterns in found if patterns))

    @property
    def patterns(self) -> Patterns:
        return tuple(pattern for _, listed in self.pattern_lists for pattern in listed)

    def members(self, patterns: Iterable[str]) -> Patterns:
        """With each code set written out."""
        sets = dict(self.rows.code_sets)
        return tuple(member for each in patterns for member in sets.get(each, (each,)))

    @cached_property
    def has_settings(self) -> bool:
        return any(setting_of(each)[0] for _, members in self.rows.code_sets for each in members)

    @property
    def reads_records(self) -> bool:
        """Whether they are linked to its rows. Split rows are made with their events in them."""
        has_codes = bool(self.pattern_lists) or self.model.code_covariates is not None
        return has_codes and not self.rows.are_split

    @property
    def rests_on_records(self) -> bool:
        """Whether it reads them, its propensity run does, or its rows are made from them."""
        return self.reads_records or bool(
            self.rows.cohort or (self.score and self.score.reads_records)
        )

    @property
    def records_read(self) -> tuple[Records, ...]:
        """By the run, and by its propensity run."""
        found = (plan.rows.records for plan in (self, self.score) if plan)
        return tuple(dict.fromkeys(filter(None, found)))

    @property
    def columns_judged(self) -> tuple[str, ...]:
        """Those of which each site says how it read them."""
        read = names_read((*self.derivations, *self.rows.conditions))
        inputs = self._of_the_file((*read, *self.study.describe_vars))
        return once_each((*inputs, *self.study.subgroups, *self.rows.column_kinds))

    @property
    def formulas(self) -> tuple[str, ...]:
        """In words, each formula or threshold that the center chose. They need a site's consent."""
        rows = self.rows
        lines = [f"code_sets {name} = {spelt_out(members)}" for name, members in rows.code_sets]
        lines += rows.cohort.in_words if rows.cohort else ()
        lines += [f"derive {name} = {text}" for name, text in (*self.derivations, *rows.derive)]
        lines += [f"where {f'{n}: ' * (n != text)}{text}" for n, text in rows.conditions]
        for plan in filter(None, (self.score, self)):
            for name, knots in plan.model.splines.items():
                lines.append(f"splines of {name} at {' '.join(f'{k:.15g}' for k in knots)}")
        for plan in filter(None, (self.score, self)):
            lines += plan._patterns_in_words()
        if self.study.periods:
            lines.append(f"periods {' '.join(f'{end:.15g}' for end in self.study.periods)}")
        lines += [f"max_time {rows.max_time:.15g}"] if rows.max_time else []
        return tuple(dict.fromkeys(lines))

    def _patterns_in_words(self) -> Iterator[str]:
        model, controls = self.model, self.study.negative_controls
        if model.code_covariates is not None:
            but = f", but for {spelt_out(model.exclude_codes)}" * bool(model.exclude_codes)
            yield f"code_covariates from the {model.code_covariates:g} days before{but}"
        if model.outcome_codes:
            yield f"outcome_codes {spelt_out(model.outcome_codes)}"
        if model.competing_codes:
            yield f"competing_codes {spelt_out(model.competing_codes)}"
        if controls:
            yield f"negative_controls {spelt_out(controls)}"
