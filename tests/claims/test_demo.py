"""`dra-center demo --claims` shows what it says that it shows."""

import math

from dra_center.api import load_results
from support.network import assert_ends, dra_center


def test_the_plain_estimate_misses_and_calibration_recovers_the_truth(tmp_path):
    assert_ends(dra_center("demo", "--claims", tmp_path), 0, "which misses it", "which covers it")
    result = load_results(tmp_path / "center/request.yaml")["bleed"]
    plain, calibrated = (result[name].iloc[0] for name in ("p_est", "calibration"))
    assert calibrated.HRLowerCL < 0.7 < calibrated.HRUpperCL < 1 < plain.HRLowerCL
    # Frailty triples the hazard of 60% of one group, and of 20% of the other.
    assert abs(calibrated.NullMean - math.log((1 + 2 * 0.6) / (1 + 2 * 0.2))) < 0.06
    assert (result.rounds, calibrated.Controls) == (1, 40)
    assert "negative_controls" in (tmp_path / "site3/approval.txt").read_text(encoding="utf-8")


def test_two_demos_at_once_are_refused(tmp_path):
    assert_ends(dra_center("demo", "--claims", "--study", tmp_path), 2, "Choose one")
