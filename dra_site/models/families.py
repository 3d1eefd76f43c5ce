"""The families that a site can fit."""

from dra_core.spec import Family
from dra_site.models.cox import CoxSite
from dra_site.models.linear import LinearSite
from dra_site.models.logistic import LogisticSite
from dra_site.models.model import SiteModel

FAMILIES: dict[Family, type[SiteModel]] = {
    Family.COX: CoxSite,
    Family.LOGISTIC: LogisticSite,
    Family.LINEAR: LinearSite,
}
