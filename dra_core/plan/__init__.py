"""A run as both sides work from it: frozen values, compiled once from the analyst's keys."""

from dra_core.plan.model import Family
from dra_core.plan.names import SITE_VARIABLE
from dra_core.plan.run import Plan

__all__ = ["SITE_VARIABLE", "Family", "Plan"]
