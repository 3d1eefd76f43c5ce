"""The families that the center can fit."""

from dra_center.analyses.cox.within_sites import CoxFit
from dra_center.analyses.glm import LogisticFit
from dra_center.analyses.linear import LinearFit
from dra_center.analyses.part import Fit
from dra_core.spec import Family

FAMILIES: dict[Family, type[Fit]] = {
    Family.COX: CoxFit,
    Family.LOGISTIC: LogisticFit,
    Family.LINEAR: LinearFit,
}
