"""Mixes of keys that cannot give a right result. Each function says why, with the remedy."""

from dataclasses import replace

from dra_core.expressions.tree import Kind
from dra_core.limits import MAX_MASKED_STEPS
from dra_core.plan.codes import CODED_STATUS
from dra_core.plan.formulas import comparable, names_read
from dra_core.plan.model import Family
from dra_core.plan.names import SITE_VARIABLE, folded, is_among
from dra_core.plan.raw import NewUsers
from dra_core.plan.run import Plan
from dra_core.plan.values import Design
from dra_core.text import did_you_mean, listing


def obstacle_to_one_round(plan: Plan) -> str | None:
    rows, model, study = plan.rows, plan.model, plan.study
    if model.family is Family.LOGISTIC and model.by_site:
        if plan.design != Design() or study.subgroups or study.exposure_var:
            return "a by_site model only gives scores. Remove ps_runid, exposure_var, subgroups"
        return None
    if model.family is Family.LOGISTIC:
        return "a pooled logistic model is fitted in steps. For scores, add by_site: true"
    if model.family is not Family.COX:
        return f"a {model.family} model needs a second round for its errors. Use a Cox model"
    if model.pools_risk_sets:
        return "its risk sets span sites. Add dp_cd to strata_vars"
    if len(model.regressors) > 1 and rows.are_split:
        return "it must have one window, and no age_bands, season or calendar. Drop the others"
    if len(model.regressors) > 1 or model.class_terms:
        return "it must have one term, a 0/1 number. Adjust through ps_runid"
    if study.km_var and not study.km_unit:
        return "its curves need further rounds. Add km_unit and risk_times"
    is_robust = plan.on_rows(person=None).sandwich or rows.weight or model.competing_values
    if study.km_var and (rows.id_var or (rows.entry and is_robust)):
        key = "id_var" if rows.id_var else "entry_var"
        return f"with {key}, its curves' errors need a second round. Remove km_var"
    return None


def obstacle_to_fine_gray(plan: Plan) -> str | None:
    if not plan.model.competing_values:
        return "needs competing events. Add competing_lev or competing_codes"
    if plan.model.pools_risk_sets:
        return "uses each site's own censoring curve. Add dp_cd to strata_vars"
    if plan.rows.entry:
        return "needs each person followed from time 0 in one row. Remove entry_var"
    if plan.study.negative_controls:
        return "does not apply to negative controls. Give those a run of their own"
    return None


def obstacle_to_masking(plan: Plan) -> str | None:
    """Every site's reply must have the same shape, and no sum may set a site or a person apart."""
    model, study = plan.model, plan.study
    unstratified = replace(plan, model=replace(model, strata=model.local_strata))
    if is_among(SITE_VARIABLE, unstratified.columns_read):
        return "dp_cd would set one site's part apart. Use it only in strata_vars"
    if model.pools_risk_sets:
        return (
            "sums for each event time single people out even when pooled. Add dp_cd to strata_vars"
        )
    if study.km_var and not study.km_unit:
        return "curves need a grid that is known beforehand. Add km_unit and risk_times"
    levels = len(plan.curve_levels)
    if levels * (study.grid_steps + len(study.risk_times)) > MAX_MASKED_STEPS:
        return (
            f"the curves may have {MAX_MASKED_STEPS:,} steps in all, and the levels of "
            f'"{study.km_var}" would have more. Raise km_unit, or use fewer levels'
        )
    return None


def clash_of_names(plan: Plan) -> str | None:
    rows, model = plan.rows, plan.model
    formulas = (*rows.derive, *rows.conditions)
    taken = (*plan.variables, *names_read(formulas), *dict(rows.derive))
    if both := folded(model.made_columns) & folded(taken):
        return f'"{min(both)}" names a spline, a product or a flag that dra makes. Use another name'
    terms = (*model.covariates, *(plan.study.describe_vars if plan.secure_sums else ()))
    numbers = [name for name in terms if not model.is_class(name)]
    outcome = None if model.family is Family.LOGISTIC else model.outcome
    for name in filter(None, (*numbers, outcome, rows.entry, rows.weight, rows.freq, model.offset)):
        if (kind := rows.column_kinds.get(name, Kind.NUMBER)) is not Kind.NUMBER:
            remedy = "List it under class_vars" if name in numbers else "Derive a number"
            return (
                f'"{name}" is {kind} by column_kinds, but is used as a number. {remedy}, or '
                "correct its kind"
            )
    return None


def _people_of(plan: Plan) -> object:
    """What says who is in a cohort of raw tables. How long they are followed changes no score."""
    return plan.rows.cohort and replace(plan.rows.cohort, refill_gap=0, stockpile=True)


def lack_of_column(plan: Plan) -> str | None:
    """New users have the same columns at every site, so the center can tell."""
    cohort = plan.rows.cohort
    if not isinstance(cohort, NewUsers):
        return None
    known = (*cohort.columns, *dict(plan.derivations), SITE_VARIABLE, CODED_STATUS)
    for name in (*plan.variables, *names_read((*plan.derivations, *plan.rows.conditions))):
        if not is_among(name, known):
            hint = did_you_mean(name, known) or " Correct it, or derive it."
            return f'new users have the columns {listing(cohort.columns)}, and no "{name}".{hint}'
    return None


def clash_with_score(plan: Plan) -> str | None:
    """A name must mean one column in both runs."""
    scored = plan.score
    if scored is None:
        return None
    if _people_of(plan) != _people_of(scored):
        return (
            "treated_codes, untreated_codes, washout and enrolment_gap must be those of the "
            f"propensity run {scored.run_id}. Give them once, above the runs."
        )
    for name, members in scored.rows.code_sets:
        if plan.members([name]) != members:
            return (
                f'the code set "{name}" is one thing here and another in the propensity run '
                f"{scored.run_id}. Give code_sets once, above the runs."
            )
    if len(plan.records_read) > 1:
        return (
            f"records_in and its columns must be those of the propensity run {scored.run_id}. Give "
            "them once, above the runs."
        )
    if is_among(scored.model.outcome, plan.design.exact):
        return f'ps_exact has "{scored.model.outcome}", so nobody could match. Remove it.'
    for name, kind in plan.rows.column_kinds.items():
        if is_among(name, scored.columns_judged) and scored.rows.column_kinds.get(name) != kind:
            return (
                f'column_kinds must say the same of "{name}" here and in the propensity run '
                f"{scored.run_id}. Give it once, above the runs."
            )
    theirs = {name.casefold(): comparable(text) for name, text in scored.rows.derive}
    read = folded((*scored.columns_read, *names_read(scored.rows.derive)))
    for name, text in (*plan.rows.derive, *((name, "") for name in plan.model.made_columns)):
        meaning = theirs.get(name.casefold(), None if name.casefold() in read else text)
        if meaning not in (text, comparable(text)):
            return (
                f'"{name}" is one thing here and another in the propensity run {scored.run_id}.'
                " Derive it alike in both, or rename it."
            )
    return lack_of_column(plan)
