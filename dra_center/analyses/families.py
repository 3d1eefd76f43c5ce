"""The part that fits each family."""

from dra_center.analyses.cohort import Cohort
from dra_center.analyses.cox.fit import CoxFit
from dra_center.analyses.fit import Fit
from dra_center.analyses.glm import GlmFit
from dra_center.analyses.linear import LinearFit
from dra_core.records.parcel import Parcel
from dra_core.spec import Family


def fit_of(cohort: Cohort, task: Parcel) -> Fit | LinearFit:
    match cohort.spec.family:
        case Family.COX:
            return CoxFit(cohort, task)
        case Family.LINEAR:
            return LinearFit(cohort, task)
    return GlmFit(cohort, task)
