"""The tables that every run has, whatever its parts."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dra_center.analyses.cohort import Enrolment
from dra_center.analyses.part import Status
from dra_center.tables import frames
from dra_center.tables.attrition import attrition, has_attrition
from dra_core.spec import Family, RunSpec

_TITLES = {
    Family.COX: "Cox proportional hazards",
    Family.LOGISTIC: "Binary logit",
    Family.POISSON: "Poisson, with a log link",
    Family.LINEAR: "Linear",
}
_MASKED = (
    "Only totals over all the sites were opened. Left out: the sites' own estimates and counts, "
    "strata, status codes, baselines, residual bins, ROC, ps_fit, ps_dist, and the sites' warnings"
)


def model_info(
    spec: RunSpec, facts: Sequence[tuple[str, object]], warnings: Sequence[str]
) -> pa.Table:
    optional = {
        "Weight Variable": spec.weight,
        "Frequency Variable": spec.freq,
        "Id Variable": spec.id_var,
        "Exposure": spec.exposure,
        "Ridge": spec.ridge,
    }
    rows = [
        ("Model", _TITLES[spec.family]),
        ("Data Set", spec.dataset),
        ("Data Partners", " ".join(spec.sites)),
        ("Dependent Variable", spec.outcome),
        *facts,
        *((name, value) for name, value in optional.items() if value),
        ("Alpha", spec.alpha),
        *_design(spec),
        *([("Secure Sums", _MASKED)] if spec.secure_sums else []),
        *((f"Formula {number}", text) for number, text in enumerate(spec.formulas, 1)),
        *((f"Warning {number}", text) for number, text in enumerate(warnings, 1)),
    ]
    return frames.table(
        ("Description", [name for name, _ in rows]), ("Value", [str(value) for _, value in rows])
    )


def _design(spec: RunSpec) -> Iterator[tuple[str, str]]:
    if spec.ps_trim == "overlap":
        yield "Trimming", "To the scores that both groups share, at each site"
    elif spec.ps_trim:
        yield "Trimming", f"To scores from {spec.ps_trim:g} to {1 - spec.ps_trim:g}"
    if spec.ps_strata:
        yield "Strata of the Score", f"At most {spec.ps_strata} at each site"
    if spec.ps_match:
        caliper = f"within {spec.ps_caliper:g} SD of the logit from run {spec.ps_runid}"
        yield "Matching", f"1:{spec.ps_match} at each site, {caliper}"
    elif spec.ps_runid:
        clipped = f", scores clipped at {spec.ps_truncate:g}" if spec.ps_truncate else ""
        yield "Propensity Weights", f"{spec.ps_weight} from run {spec.ps_runid}{clipped}"


def row_counts(rows: Enrolment) -> dict[str, pa.Table]:
    counts = list(rows.counts.values()) or [rows.total]  # under secure sums, no site's are known
    sites = frames.typed(list(rows.counts)) if rows.counts else pa.nulls(1, pa.int64())
    each = np.repeat(np.arange(len(counts)), [len(site.reason) for site in counts])
    tables = {
        "nobs": frames.table(
            ("dp_cd", sites),
            ("NObsRead", [site.read for site in counts]),
            ("NObsUsed", [site.used for site in counts]),
            ("SumFreqsUsed", [site.people for site in counts]),
        ),
        "left_out": frames.table(
            ("dp_cd", sites.take(each)),
            ("Reason", frames.text(reason for site in counts for reason in site.reason)),
            ("N", np.concatenate([site.left_out for site in counts])),
        ),
    }
    if has_attrition(rows.spec):
        tables["attrition"] = attrition(rows)
    return tables


def convergence(spec: RunSpec, status: Status, rounds: int) -> pa.Table:
    row = {
        "Status": status.code,
        "Reason": status.reason,
        "Iterations": status.iterations,
        "Rounds": rounds,
        "xconv": spec.xconv,
    }
    return frames.table(*((name, [value]) for name, value in row.items()))
