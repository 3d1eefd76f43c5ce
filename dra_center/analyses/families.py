"""The part that fits each family."""

from dra_center.analyses.cox.fit import CoxFit
from dra_center.analyses.fit import Fit
from dra_center.analyses.glm import GlmFit
from dra_center.analyses.linear import LinearFit
from dra_center.findings.cohort import PooledTerms
from dra_core.plan import Family
from dra_core.records.parcel import Parcel


def fit_of(cohort: PooledTerms, task: Parcel) -> Fit | LinearFit:
    match cohort.plan.model.family:
        case Family.COX:
            return CoxFit(cohort, task)
        case Family.LINEAR:
            return LinearFit(cohort, task)
    return GlmFit(cohort, task)
