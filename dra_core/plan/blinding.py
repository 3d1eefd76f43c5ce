"""What would show an analyst the result while a request is blind."""

import itertools
from collections.abc import Iterator, Sequence

from dra_core.plan.codes import first_overlap, patterns_in
from dra_core.plan.formulas import names_read, needed
from dra_core.plan.model import Family
from dra_core.plan.names import folded
from dra_core.plan.run import Plan


def _exposures(plan: Plan) -> list[str]:
    return list(filter(None, (plan.exposure, plan.score.model.outcome if plan.score else None)))


def propensity_runs(plans: Sequence[Plan]) -> frozenset[str]:
    """The keys of the runs that model treatment, even if no run takes their scores any more."""
    treatments = folded(name for plan in plans for name in _exposures(plan))
    return frozenset(
        plan.key
        for plan in plans
        if plan.model.family is Family.LOGISTIC and not plan.score
        if plan.model.by_site or plan.model.outcome.casefold() in treatments
    )


def _standing_for(plan: Plan, name: str) -> frozenset[str]:
    """A column, and any that it only recodes. Where it has several, one may be the index date."""
    sources = plan.sources([name])
    return sources if len(sources - folded(dict(plan.derivations))) == 1 else folded([name])


def _controls(plan: Plan) -> Iterator[tuple[str, Sequence[str | None]]]:
    rows, study = plan.rows, plan.study
    yield "describe_vars", study.describe_vars
    yield "independent_vars", plan.model.covariates
    yield "exposure_var", [study.exposure_var]
    yield "Weight", [rows.weight]
    yield "Freq", [rows.freq]
    yield "strata_vars", plan.model.strata
    yield "ps_exact", plan.design.exact
    yield "km_var", [study.km_var]
    yield "subgroups", list(study.subgroups)
    yield "dependent_vars", [None if plan.blind else plan.model.outcome]


def _outcomes_among_controls(plans: Sequence[Plan]) -> Iterator[tuple[Plan, str]]:
    """A negative control's estimate is returned while the request is blind."""
    outcomes = {}
    for run in (plan for plan in plans if plan.blind):
        formulas = needed(run.derivations, [run.model.censoring or run.model.outcome])
        derived = (pattern for _, patterns in patterns_in(formulas) for pattern in patterns)
        outcomes[run.run_id] = run.members((*run.model.outcome_codes, *derived))
    every = {pattern for patterns in outcomes.values() for pattern in patterns}
    for plan in plans:
        controls = plan.study.negative_controls
        is_shown = controls and first_overlap([every, plan.members(controls)])
        for run_id, control in itertools.product(outcomes, controls) if is_shown else ():
            if first_overlap([outcomes[run_id], plan.members([control])]):
                why = f'negative_controls has "{control}", which overlaps the outcome of run'
                yield plan, f"{why} {run_id}, and would show its result. Remove it."


def obstacles_to_blinding(plans: Sequence[Plan]) -> Iterator[tuple[Plan, str]]:
    """Each with its run and its remedy. `plans` are all those of a blind request."""
    yield from _outcomes_among_controls(plans)
    outcomes: dict[tuple[str, str], str] = {}
    exposures: dict[str, set[str]] = {}
    for plan in plans:
        dataset, model = plan.rows.dataset.casefold(), plan.model
        exposures.setdefault(dataset, set()).update(
            *(_standing_for(plan, name) for name in _exposures(plan))
        )
        for name in filter(None, (model.outcome, model.censoring) if plan.blind else ()):
            outcomes |= {(dataset, column): plan.run_id for column in _standing_for(plan, name)}
    for plan in plans:
        dataset = plan.rows.dataset.casefold()
        for key, names in _controls(plan):
            for name in sorted(plan.sources(names)):
                if run_id := outcomes.get((dataset, name)):
                    why = f'{key} reads "{name}", the outcome of run {run_id}, and would show it'
                    yield plan, f"{why} by group. Remove it until blind is lifted."
        for name in sorted(plan.sources(names_read(plan.rows.conditions)) & exposures[dataset]):
            why = f'where reads the exposure "{name}", so the events might be one group\'s'
            yield plan, f"{why}. Choose the rows by other columns, or remove blind."
