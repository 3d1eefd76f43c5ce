"""Each of the subgroups is a variant of the run, and is answered by the parts that it has."""

from dra_site.parts import SitePart

PART = SitePart()
