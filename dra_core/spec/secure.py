"""What secure sums ask of a run: that the request alone fixes the shape of every reply."""

from typing import TYPE_CHECKING

from dra_core.spec.rows import SITE_VARIABLE, is_among

if TYPE_CHECKING:
    from dra_core.spec.run import RunSpec


def obstacle_to_masking(spec: "RunSpec") -> str | None:
    if is_among(SITE_VARIABLE, spec.model_copy(update={"strata": spec.local_strata}).columns_read):
        return "dp_cd would set one site's part apart. Use it only in strata_vars"
    if spec.pools_risk_sets:
        return (
            "sums for each event time single people out even when pooled. Add dp_cd to strata_vars"
        )
    for name in spec.class_vars:
        if not spec.declared_levels(name):
            return f'the levels of "{name}" must be known beforehand. Add them to class_levels'
    if spec.km_var and not spec.km_unit:
        return "curves need a grid that is known beforehand. Add km_unit and risk_times"
    return spec.obstacle_to_masked_curves(len(spec.curve_levels))
