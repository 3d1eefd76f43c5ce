"""Negative controls: each one's estimate, and the bias that they show together."""

from collections.abc import Callable, Iterator

import numpy as np

from dra_center.analyses.cox.null import BIAS, Null
from dra_center.analyses.cox.profile import ProfileCurve
from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import CenterPart, Finding, Measured, Status
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables.controls import FEWEST_CONTROLS, calibration_table, controls_table
from dra_core.maths.profile import NEAR, WIDE
from dra_core.parts.controls import ControlProfiles
from dra_core.plan import Plan
from dra_core.plan.names import is_among
from dra_core.records.replies import Profile
from dra_core.text import counted, listing

_NO_EVENTS = "no events"

_TOO_FEW = "Fewer than five negative controls have events, or all the events are in one group."


class Controls(CenterPart):
    """The part that solves each negative control's profile, and calibrates the run's estimate.

    `estimates` are the run's own, which a blind run lacks.
    """

    def __init__(
        self, plan: Plan, first: Pool, estimates: Callable[[], tuple[Estimates, Status]] | None
    ) -> None:
        self._plan, self._estimates = plan, estimates
        self._patterns = plan.study.negative_controls
        nodes = {"node": WIDE.count} | ({"near_node": NEAR.count} if plan.sandwich else {})
        self._total = first.total(ControlProfiles, None, control=len(self._patterns), **nodes)

    def _solved(self, at: int) -> tuple[float, float, str]:
        """A control's estimate and error, or why it has none."""
        plan, total = self._plan, self._total
        if not total.events[at]:
            return np.nan, np.nan, "" if total.left_out[at] else _NO_EVENTS
        if not total.information[at].any():
            return np.nan, np.nan, "no event has both groups at risk"
        ridge = 0.0 if is_among(plan.exposure or "", plan.model.covariates) else plan.model.ridge
        values = Profile(total.gain[at], total.gradient[at], total.information[at])
        meat = total.meat[at] if plan.sandwich else None
        curve = ProfileCurve(values, meat, ridge, plan.model.firth)
        if curve.is_infinite:
            return np.nan, np.nan, "infinite"
        if not curve.is_pinned():
            return np.nan, np.nan, "beyond the profile"
        variance = 1 / (curve.information(curve.beta) + ridge)
        if curve.meat is not None:
            variance = variance**2 * curve.meat(curve.beta)
        return curve.beta, float(np.sqrt(variance)), ""

    def _null(self) -> Null | None:
        total = self._total
        informs = total.information.any(axis=1) & (total.events > 0)
        if informs.sum() < FEWEST_CONTROLS:
            return None
        logliks = total.gain[informs] @ WIDE.interpolation(BIAS)
        if self._plan.sandwich:
            # Weights are no counts, so each likelihood is scaled to the robust variance. All alike,
            # since a control's own scale would depend on the group in which its few events fell.
            pooled = np.clip(BIAS[logliks.sum(axis=0).argmax()], -NEAR.reach, NEAR.reach)
            information = WIDE.through(total.information.sum(axis=0))(pooled)
            logliks *= information / NEAR.through(total.meat.sum(axis=0))(pooled)
        return Null.fitted(logliks)

    def _lack(self, sites: int) -> str:
        if self._plan.secure_sums:
            return "held back for a small count" * bool(sites)
        return f"left out by {counted(sites, 'site')}, for a small count" * bool(sites)

    def _own_estimate(self) -> tuple[float, float]:
        if self._estimates is None:
            return np.nan, np.nan
        estimates, status = self._estimates()
        if status.code or not estimates.usable[0]:
            return np.nan, np.nan
        return float(estimates.beta[0]), float(estimates.errors(estimates.covariance)[0])

    def finish(self) -> Finding:
        total, alpha = self._total, self._plan.model.alpha
        with np.errstate(all="ignore"):
            solved = [self._solved(at) for at in range(len(self._patterns))]
        estimate, error = np.array([each[:2] for each in solved]).T
        faults = [each[2] for each in solved]
        lacks = map(self._lack, total.left_out.tolist())
        notes = ["; ".join(filter(None, pair)) for pair in zip(faults, lacks, strict=True)]
        events = [
            None if lacking and not count else count
            for count, lacking in zip(total.events.tolist(), total.left_out, strict=True)
        ]
        table = controls_table(self._patterns, events, estimate, error, notes, alpha)
        null = self._null()
        finding = Finding({"controls": table}, warnings=list(self._about(faults, null)))
        lacking = int(np.count_nonzero(total.left_out))
        doubts = [f"It lacks some or all events of {counted(lacking, 'control')}."] * bool(lacking)
        if null:
            calibrated = null.calibrated(*self._own_estimate(), alpha)
            bias = (null.mean, null.sd, null.ease)
            finding.tables["calibration"] = calibration_table(
                null.controls, bias, calibrated, alpha
            )
        finding.measured["systematic_error"] = (
            Measured(null.ease, doubts) if null else Measured(None, [_TOO_FEW, *doubts])
        )
        return finding

    def _about(self, faults: list[str], null: Null | None) -> Iterator[str]:
        pairs = zip(self._patterns, faults, strict=True)
        if idle := listing((pattern for pattern, fault in pairs if fault == _NO_EVENTS), 20):
            yield (
                f"These negative controls have no events at any site: {idle}. Check the spelling, "
                "the dots and the letter case."
            )
        if null is None:
            yield f"{_TOO_FEW} So there is no calibration. Add more, or commoner ones."


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Controls(first.plan, first.pool, first.fit.estimates if first.plan.is_fitted else None)
