"""What a request asks for, in the analyst's keys. The SAS macro's spellings stop here."""

from dra_core.spec.run import RunSpec

__all__ = ["RunSpec"]
