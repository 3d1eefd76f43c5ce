"""Every case, by name. To add one, list it in a module's CASES, and the module here."""

from known_truth.cases import (
    checks,
    claims,
    controls,
    guards,
    hazards,
    raw,
    regressions,
    series,
    tests,
)

MODULES = (hazards, regressions, tests, controls, claims, raw, series, guards, checks)
CASES = {case.name: case for module in MODULES for case in module.CASES}
