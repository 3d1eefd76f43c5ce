"""The tables that every run has, whatever its parts."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dra_center.findings.cohort import Enrolment
from dra_center.findings.held import Held, uncounted_note
from dra_center.findings.part import Status
from dra_center.tables import frames
from dra_center.tables.attrition import attrition, has_attrition
from dra_core.plan import Family, Plan

_TITLES = {
    Family.COX: "Cox proportional hazards",
    Family.LOGISTIC: "Binary logit",
    Family.POISSON: "Poisson, with a log link",
    Family.LINEAR: "Linear",
    Family.SCCS: "Self-controlled case series: Poisson, conditional on each case's events",
}
_FINE_GRAY = "Fine-Gray proportional subdistribution hazards"
_MASKED = (
    "Only totals over all the sites were opened. Left out: the sites' own estimates and counts, "
    "strata, status codes, baselines, residual bins, ROC, ps_fit, ps_dist, and the sites' warnings"
)
_WITH_SITE_RESULTS = (
    "Only totals over all the sites were opened, but for each site's estimate and its scores' fit, "
    "overlap and balance, where every site let those go. Left out: strata, status codes, "
    "baselines, residual bins, ROC, and the sites' warnings"
)


def model_info(
    plan: Plan, facts: Sequence[tuple[str, object]], warnings: Sequence[str]
) -> pa.Table:
    masked = _WITH_SITE_RESULTS if plan.site_results else _MASKED
    optional = {
        "Weight Variable": plan.rows.weight,
        "Frequency Variable": plan.rows.freq,
        "Id Variable": plan.rows.cluster,
        "Exposure": plan.exposure,
        "Ridge": plan.model.ridge,
        "Lasso": plan.model.lasso,
    }
    family = Family.SCCS if plan.rows.are_split else plan.model.family
    rows = [
        ("Model", _FINE_GRAY if plan.model.fine_gray else _TITLES[family]),
        ("Data Set", plan.rows.dataset),
        ("Data Partners", " ".join(plan.sites)),
        ("Dependent Variable", plan.model.outcome),
        *facts,
        *((name, value) for name, value in optional.items() if value),
        ("Alpha", plan.model.alpha),
        *_design(plan),
        *([("Secure Sums", masked)] if plan.secure_sums else []),
        *((f"Formula {number}", text) for number, text in enumerate(plan.formulas, 1)),
        *((f"Warning {number}", text) for number, text in enumerate(warnings, 1)),
    ]
    return frames.table(
        ("Description", [name for name, _ in rows]), ("Value", [str(value) for _, value in rows])
    )


def _design(plan: Plan) -> Iterator[tuple[str, str]]:
    if plan.design.trim == "overlap":
        yield "Trimming", "To the scores that both groups share, at each site"
    elif plan.design.trim:
        yield "Trimming", f"To scores from {plan.design.trim:g} to {1 - plan.design.trim:g}"
    if plan.design.strata:
        yield "Strata of the Score", f"At most {plan.design.strata} at each site"
    scored = plan.score and plan.score.run_id
    if plan.design.match:
        caliper = f"within {plan.design.caliper:g} SD of the logit from run {scored}"
        exact = f", and exactly on {' '.join(plan.design.exact)}" * bool(plan.design.exact)
        yield "Matching", f"1:{plan.design.match} at each site, {caliper}{exact}"
    elif plan.score:
        clipped = f", scores clipped at {plan.design.truncate:g}" if plan.design.truncate else ""
        yield "Propensity Weights", f"{plan.design.weighting} from run {scored}{clipped}"


def row_counts(rows: Enrolment) -> dict[str, pa.Table]:
    counts = list(rows.counts.values()) or [rows.total]  # under secure sums, no site's are known
    sites = frames.typed(list(rows.counts)) if rows.counts else pa.nulls(1, pa.int64())
    steps = [rows.steps(site) for site in rows.counts] or [rows.steps()]
    each = np.repeat(np.arange(len(counts)), [len(own) for own in steps])
    read = [
        None if own and own[0].lost is None else site.read
        for site, own in zip(counts, steps, strict=True)
    ]
    notes = frames.text(uncounted_note(rows.first, site) for site in [*rows.counts] or (None,))
    tables = {
        "nobs": frames.table(
            ("dp_cd", sites),
            ("NObsRead", pa.array(read, pa.int64())),
            ("NObsUsed", [site.used for site in counts]),
            ("SumFreqsUsed", [site.people for site in counts]),
            ("Note", notes),
        ),
        "left_out": frames.table(
            ("dp_cd", sites.take(each)),
            ("Reason", frames.text(step.name for own in steps for step in own)),
            ("N", pa.array([step.lost for own in steps for step in own], pa.int64())),
            ("Note", notes.take(each)),
        ),
    }
    if has_attrition(rows.plan):
        tables["attrition"] = attrition(rows)
    return tables


def convergence(plan: Plan, status: Status, rounds: int) -> pa.Table:
    row = {
        "Status": status.code,
        "Reason": status.reason,
        "Iterations": status.iterations,
        "Rounds": rounds,
        "xconv": plan.model.xconv,
    }
    return frames.table(*((name, [value]) for name, value in row.items()))


def held_table(rows: Sequence[Held]) -> pa.Table:
    what, how, note, sites, people = zip(*rows, strict=True)
    return frames.table(
        ("What", what),
        ("How", [each.value for each in how]),
        ("Sites", pa.array(sites, pa.int64())),
        ("People", pa.array(people, pa.int64())),
        ("Note", note),
    )
