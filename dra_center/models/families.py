"""The families that the center can fit."""

from dra_center.models.cox import CoxFit
from dra_center.models.fit import Fit
from dra_center.models.linear import LinearFit
from dra_center.models.logistic import LogisticFit
from dra_core.spec import Family

FAMILIES: dict[Family, type[Fit]] = {
    Family.COX: CoxFit,
    Family.LOGISTIC: LogisticFit,
    Family.LINEAR: LinearFit,
}
