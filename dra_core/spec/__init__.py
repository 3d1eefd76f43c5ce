"""What a request asks for. The SAS macro's spellings stop here."""

from dra_core.spec.run import SITE_VARIABLE, Family, RunSpec

__all__ = ["SITE_VARIABLE", "Family", "RunSpec"]
