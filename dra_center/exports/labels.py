"""The labels of a request that name nothing. A request with one still runs, so they only warn."""

from collections.abc import Iterator, Mapping, Sequence

from dra_core.plan import Plan
from dra_core.plan.codes import CODED_STATUS
from dra_core.plan.model import gap_flag
from dra_core.plan.names import SET_VARIABLE, SITE_VARIABLE, is_among
from dra_core.spec.presentation import VariableLabels, codes_key
from dra_core.spec.request import Request
from dra_core.text import did_you_mean
from dra_core.values.labels import MISSING, OTHER, is_numeric


def _names(plan: Plan) -> Iterator[str]:
    model = plan.model
    yield from (*plan.variables, *plan.columns_read, *dict(plan.derivations))
    yield from (SITE_VARIABLE, SET_VARIABLE, "Intercept", *map(gap_flag, model.covariates))
    yield from (*model.interactions, *(regressor.name for regressor in model.regressors))
    yield from plan.patterns
    if model.outcome_codes:
        yield from (CODED_STATUS, codes_key(model.outcome_codes))


def _may_have(plan: Plan, name: str, level: str) -> bool:
    """Only the sites know the levels of a class variable that declares none."""
    if declared := plan.model.declared_levels(name):
        return level in (*declared, MISSING, OTHER)
    is_number = is_among(name, plan.model.covariates) and not plan.model.is_class(name)
    return is_numeric(level) or not is_number


def _idle(labels: Mapping[str, VariableLabels], plans: Sequence[Plan]) -> Iterator[str]:
    known = {name.casefold(): name for plan in plans if labels for name in _names(plan)}
    for name, own in labels.items():
        if name not in known and codes_key([name]) not in known:
            hint = did_you_mean(name, known.values()) or " Correct it, or remove it."
            yield f'labels has "{name}", which is no variable, outcome or control here.{hint}'
            continue
        using = [plan for plan in plans if is_among(name, plan.variables)]
        for level in own.levels if using else ():
            if not any(_may_have(plan, name, level) for plan in using):
                declared = (each for plan in using for each in plan.model.declared_levels(name))
                hint = did_you_mean(level, ("label", *declared)) or " Correct it, or remove it."
                yield f'labels has "{level}", which is no level of {name}.{hint}'


def idle_labels(request: Request) -> Iterator[str]:
    plans = [run.plan for run in request.runs]
    yield from (f"Warning: {line}" for line in _idle(request.settings.labels, plans))
    for run, plan in zip(request.runs, plans, strict=True):
        own = _idle(request.names[run.key].labels, [plan, *filter(None, [plan.score])])
        yield from (f"Run {run.run_id}: Warning: {line}" for line in own)
