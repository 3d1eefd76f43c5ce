"""What a request asks for. The SAS macro's spellings stop here."""

from dra_core.spec.families import Family
from dra_core.spec.rows import SITE_VARIABLE
from dra_core.spec.run import RunSpec

__all__ = ["SITE_VARIABLE", "Family", "RunSpec"]
