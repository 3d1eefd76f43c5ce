"""The families that a site can fit."""

from dra_core.spec import Family
from dra_site.analyses.cox.model import CoxSite
from dra_site.analyses.glm import LogisticSite
from dra_site.analyses.linear import LinearSite
from dra_site.analyses.model import SiteModel

FAMILIES: dict[Family, type[SiteModel]] = {
    Family.COX: CoxSite,
    Family.LOGISTIC: LogisticSite,
    Family.LINEAR: LinearSite,
}
