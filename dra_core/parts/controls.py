"""Negative controls: the fit again, for outcomes that the treatment cannot cause."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack

CONTROLS = "negative controls"  # the name of their piece


class ControlProfiles(Reply, combine="sum", grain="site"):
    """For each negative control: its events, and how well each of a list of hazard ratios fits."""

    events: Annotated[Ints, "control"]  # each as often as Freq says
    left_out: Annotated[Ints, "control"]  # 1 for a small count. All else of that control is then 0.
    gain: Annotated[Floats, "control", "node"]  # these three are as in `Profile`
    gradient: Annotated[Floats, "control", "node"]
    information: Annotated[Floats, "control", "node"]
    meat: Annotated[Floats, "control", "near_node"]  # it has no nodes unless errors are robust

    def without(self, controls: Mask) -> Self:
        def blanked(values: Floats) -> Floats:
            return np.where(controls[:, None], 0.0, values)

        return replace(
            self,
            events=np.where(controls, 0, self.events),
            left_out=controls.astype(np.int64),
            gain=blanked(self.gain),
            gradient=blanked(self.gradient),
            information=blanked(self.information),
            meat=blanked(self.meat),
        )


class ControlsPart(Part):
    """Its variants may be a thousand, so they share one record and have no sections."""

    place = 70
    words = "For each negative control: its events, and the sums that give its estimate."

    def is_in(self, plan: Plan) -> object:
        return plan.study.negative_controls and not plan.model.keeps_scores_at_sites

    def sends(self, plan: Plan) -> Sent:
        yield True, (ControlProfiles, HeldBack)
