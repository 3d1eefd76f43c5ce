"""Numbers and designs, as a paper would print them."""

import math
import re
from collections.abc import Sequence

from dra_center.exports.runs import GROUPS, Interval, Run
from dra_core.plan import Family
from dra_core.text import counted, listing

HIDDEN, LACKING = "\N{DAGGER}", "\N{DOUBLE DAGGER}"
_WEIGHTS = {"ate": "ATE", "att": "ATT", "overlap": "overlap", "stabilized": "stabilised"}


def fixed(value: float | None, decimals: int) -> str:
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"


def cell_text(column: str, value: object, decimals: int) -> str:
    """One value of a result table, as SAS would list it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, float):
        return str(value)
    if column in ("ProbChiSq", "Probt", "ProbF", "HCProbt"):
        return "<.0001" if value < 0.00005 else f"{value:.4f}"
    if value and not 10.0 ** (1 - decimals) <= abs(value) < 1e9 and not column.startswith("SMD"):
        return f"{value:.{decimals - 2}e}"
    return f"{value:.{decimals}f}"


def decimals_for(size: float | None, figures: int = 3, least: int = 0) -> int:
    """The decimals that it takes to show a number of this size to so many figures."""
    if not size or not math.isfinite(size):
        return max(least, 1)
    return min(max(figures - 1 - math.floor(math.log10(abs(size))), least), 12)


def percent(share: float | None, decimals: int = 1) -> str:
    return "" if share is None else f"{fixed(100 * share, decimals)}%"


def p_value(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def with_limits(values: Sequence[float | None], decimals: int) -> str:
    middle, low, high = (fixed(value, decimals) for value in values)
    return f"{middle} ({low or '?'} to {high or '?'})" if middle and (low or high) else middle


def effect_text(effect: Interval, is_ratio: bool, tag: str = "") -> str:
    """An estimate and its limits, to two decimals or as many as tell them apart and from 0."""
    if effect.value is None:
        return "no finite estimate" if effect.note == "infinite" else effect.note
    values = (effect.value, effect.low, effect.high)
    width = None if effect.low is None or effect.high is None else effect.high - effect.low
    if not is_ratio:
        return f"{tag} {with_limits(values, decimals_for(width or effect.value, 2))}".strip()
    decimals = decimals_for(width and width / 3, 1, least=2) if effect.value > 0.1 else 2
    middle, low, high = (_ratio(value, decimals) for value in values)
    return f"{tag} {middle} ({low} to {high})".strip()


def _ratio(value: float | None, decimals: int) -> str:
    if not value:
        return "?" if value is None else "0"
    return fixed(value, decimals_for(value, 1, decimals)) if 1e-4 <= value < 1e5 else f"{value:.1e}"


def analysis(run: Run) -> str:
    """A run's label, and what its estimate is of, if that is not the effect of treatment."""
    if run.compares_groups or not run.answer:
        return run.short_label
    own_term = run.contrast(run.answer) + ", per unit" * (not run.answer.level)
    term = run.comparison if run.sign else own_term
    if others := listing(map(run.names.variable, run.modifiers)):
        term = f"main term only: {term}, at 0 or the reference level of {others}"
    return f"{run.short_label} ({term})"


def recoding(run: Run) -> str:
    """A caution, where the model's own table seems to contradict the answer."""
    if not run.answer or run.sign in (None, 1):
        return ""
    return (
        f"The model's tables give {run.contrast(run.answer)} as the data code it. "
        f"For {run.comparison}, its coefficient is multiplied by {run.sign:g}."
    )


def glossed(run: Run, text: str) -> str:
    """A message, which has the data's own names, with the labels of the variables among them."""
    words = set(re.findall(r"\w+", text))
    labels = {name: run.names.variable(name) for name in run.spec.plan.compared if name in words}
    glosses = [
        f"{name}: {label}" for name, label in labels.items() if label.lower() != name.lower()
    ]
    return f"{text} ({'; '.join(glosses)}.)" if glosses else text


def difference(smd: float | None) -> str:
    """A standardised mean difference, which is infinite for groups that are wholly apart."""
    if smd is not None and math.isinf(smd):
        return "-" * (smd < 0) + "\N{INFINITY}"
    return fixed(smd, 2)


def limits(confidence: str) -> str:
    return f"({confidence}\N{NO-BREAK SPACE}CI)"


def group_names(runs: Sequence[Run]) -> list[str]:
    """The names of the treated and the untreated: their labels, if all the runs agree on them."""
    each = {group: {run.group_name(group) for run in runs} for group in GROUPS}
    return [names.pop() if len(names) == 1 else group.capitalize() for group, names in each.items()]


def design(run: Run) -> str:
    """How the groups were made alike."""
    spec, steps = run.spec, []
    if spec.family is Family.SCCS:
        return "Self-controlled case series"
    if spec.ps_trim:
        steps.append("trimmed" if spec.ps_trim == "overlap" else f"trimmed at {spec.ps_trim:g}")
    if spec.ps_match:
        exact = f", exactly on {listing(map(run.names.variable, spec.plan.design.exact), 3)}"
        steps.append(f"matched 1:{spec.ps_match}" + exact * bool(spec.ps_exact))
    if spec.ps_strata:
        steps.append(f"{spec.ps_strata} score strata")
    if spec.plan.design.is_conditional:
        steps.append("conditional")
    if spec.plan.design.weighs_rows and not spec.ps_match:
        steps.append(f"{_WEIGHTS[spec.ps_weight]} weights")
    if others := [name for name in spec.covariates if not run.is_exposure(name)]:
        steps.append(f"adjusted for {counted(len(others), 'covariate')}")
    steps = (steps or ["unadjusted"]) + ["Firth's penalty"] * spec.firth
    steps += ["Fine-Gray"] * spec.fine_gray
    text = ", ".join(steps + ["ridge"] * bool(spec.ridge))
    return text[0].upper() + text[1:]


def family(run: Run) -> str:
    name = run.spec.family
    if name is Family.COX:
        return "Fine-Gray" if run.spec.fine_gray else "Cox"
    return name.capitalize() if name is Family.POISSON else name


def model(run: Run) -> str:
    spec = run.spec
    data = "the sites' own tables" if spec.plan.rows.cohort else spec.dataset
    if spec.plan.model.keeps_scores_at_sites:
        return f"Each site's own logistic model of {run.outcome} in {data}"
    if spec.family is Family.SCCS:
        return f"{design(run)} of {run.outcome}"
    time = f" by {run.names.variable(spec.outcome)}" if spec.family is Family.COX else ""
    strata = ["site" if name.casefold() == "dp_cd" else name for name in spec.strata]
    within = f", stratified by {', '.join(map(run.names.variable, strata))}" if strata else ""
    scores = f", with scores from run {spec.ps_runid}" if spec.ps_runid else ""
    return f"{family(run).title()} model of {run.outcome}{time} in {data}{within}{scores}"
