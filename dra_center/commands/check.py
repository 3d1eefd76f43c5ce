"""`dra-center check`: what a request will take, and what it needs of the sites."""

import re
from collections.abc import Iterator

from dra_center.analyses.effect import doubt_of_exposure
from dra_center.exports.labels import idle_labels
from dra_center.protocol.given_tables import given_records
from dra_core.catalogue import kinds_made
from dra_core.errors import ConfigError
from dra_core.formats import RELEASE
from dra_core.plan import Family
from dra_core.plan.obstacles import obstacle_to_one_round
from dra_core.records.study import HeldBack
from dra_core.spec import RunSpec
from dra_core.spec.request import Request
from dra_core.text import counted, listing

_ONE_COLUMN_KEYS = (
    *("dependent_vars", "censoring_var", "entry_var"),
    *("Freq", "Weight", "id_var", "km_var"),
)

Rounds = tuple[int, int]  # the fewest and the most that are usual


def expected_rounds(spec: RunSpec, lifted: bool = False) -> Rounds:
    """Counted from the request's start, so with those of a propensity run that it waits for."""
    if spec.one_round or (spec.blind and not lifted):
        low, high = 1, 1
    elif spec.family is Family.LINEAR:
        low, high = 2, 2
    else:
        low, high = (4, 6 + spec.plan.sandwich) if spec.plan.model.pools_risk_sets else (3, 5)
    if spec.propensity and not (lifted or spec.propensity.plan.model.keeps_scores_at_sites):
        waited = expected_rounds(spec.propensity)
        low, high = low + waited[0], high + waited[1]
    # Sites may wait for the network's counts, and before that for its levels.
    classes = [(name, spec.plan.model) for name in spec.class_vars]
    classes += [(n, p.model) for n, p in spec.plan.compared.items() if p.model.is_class(n)]
    finds_levels = not all(model.declared_levels(name) for name, model in classes)
    return low, high + spec.secure_sums * (1 + finds_levels)


def _in_words(rounds: Rounds) -> str:
    low, high = rounds
    return counted(low, "round") if low == high else f"{low} to {high} rounds"


def _savings(spec: RunSpec, request: Request) -> Iterator[str]:
    gives_scores = any(run.propensity and run.propensity.key == spec.key for run in request.runs)
    if not spec.one_round and not obstacle_to_one_round(spec.plan):
        condition = f", if {spec.covariates[0]} is 0 or 1" if spec.plan.model.censoring else ""
        yield f"one_round: true would make its own rounds one{condition}."
    elif gives_scores and not spec.one_round:
        yield "by_site: true with one_round: true would give each site's own scores at once."
    elif spec.plan.model.censoring and not spec.one_round:
        yield f"one_round is not open to it: {obstacle_to_one_round(spec.plan)}."


def _opt_ins(spec: RunSpec) -> Iterator[str]:
    if spec.plan.model.pools_risk_sets or (spec.km_var and not spec.km_unit):
        yield "Each site must set allow_event_times."
    if spec.km_unit and not spec.secure_sums:
        yield "For the curves, a site with few events in a step must set allow_curves."


def _on_masks(request: Request) -> Iterator[str]:
    plans = [run.plan for run in request.runs]
    if any(plan.secure_sums for plan in plans):
        yield (
            "The sites, but not the center, see the network's counts for each level and each step "
            "of km_unit, however small, and the names of one another's common levels."
        )
        return
    at_risk = [plan.run_id for plan in plans if HeldBack in kinds_made(plan)]
    if at_risk and len(request.sites) > 1:
        yield (
            "Advice: in the clear, a site with a small count holds back that piece of "
            f"{listing(at_risk)}, such as a variable of Table 1 or the curves. To lose nothing, "
            "set up keys, and put secure_sums: true and site_results: true above the runs."
        )


def _doubts(spec: RunSpec) -> Iterator[str]:
    if odd := [name for name in spec.plan.variables if re.search(r"[-*|:;()]", name)]:
        yield f"{listing(odd)}: each must be a column's name. For products, use interactions."
    keys = spec.as_keys()
    for key in _ONE_COLUMN_KEYS:
        if re.search(r"[\s,]", keys.get(key) or ""):
            yield (
                f'{key} takes one column, so each site will look for one named "{keys[key]}". If'
                " these are several names, keep one."
            )


def request_lines(request: Request) -> Iterator[str]:
    for spec in request.runs:
        if doubt := doubt_of_exposure(spec.plan):
            raise ConfigError(f"{request.path}: run {spec.run_id}: {doubt}")
        list(given_records(spec, request.settings.infolder))
        size = f"{counted(len(spec.covariates), 'covariate')} at {counted(len(spec.sites), 'site')}"
        yield (
            f"Run {spec.run_id}: {spec.family} model of {spec.outcome} in {spec.dataset}, {size};"
            f" {_in_words(expected_rounds(spec))}."
        )
        yield from (f"  {line}" for line in _opt_ins(spec))
        yield from (f"  For fewer rounds: {line}" for line in _savings(spec, request))
        yield from (f"  Warning: {line}" for line in _doubts(spec))
    if with_formulas := [run.run_id for run in request.runs if run.plan.formulas]:
        yield (
            f"Each site must run `dra-site approve` for the formulas of {listing(with_formulas)}, "
            "or set allow_expressions."
        )
    yield from idle_labels(request)
    yield from _on_masks(request)
    lows, highs = zip(*map(expected_rounds, request.runs), strict=True)
    yield f"Expect {_in_words((max(lows), max(highs)))} in all."
    if request.is_blind:
        later = [expected_rounds(run, lifted=True) for run in request.runs if run.blind]
        lows, highs = zip(*later or [(0, 0)], strict=True)
        yield "That is for the design. The request stays open until blind is removed."
        yield f"The results then take {_in_words((max(lows), max(highs)))}."
    yield f"Every site needs dra {RELEASE}."
