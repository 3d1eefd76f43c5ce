"""The records and fields of each released format, whose readers refuse any other.

These lists never change.
"""

_FORMAT_1 = {
    "Ask": "describe null_sums summary",
    "Coding": "variable level centre",
    "Coefficients": "beta",
    "InitialValues": "name value",
    "GivenTimes": "time",
    "PooledTimes": "labels group time",
    "Increments": "at_risk own_event",
    "NullIncrements": "at_risk own_event",
    "RiskMeans": "at_risk own_event mean",
    "TimeOrigin": "origin",
    "Propensity": "variable level centre intercept beta treated_share",
    "CurveTimes": "labels group time",
    "CurveRates": "hazard per_survivor",
    "RowCounts": "read used people events weight event_weight reason left_out",
    "Moments": "variable level centre scatter",
    "OutcomeValues": "event other rare_event",
    "Notices": "text",
    "Strata": (
        "labels people events weight mean min_count merged_strata merged_people merged_events"
    ),
    "Likelihood": "loglik gradient information",
    "NullLikelihood": "loglik gradient information",
    "OwnFit": "information target",
    "StartingPoint": "information target",
    "Declined": "overflow",
    "Sandwich": "meat",
    "OwnSandwich": "meat",
    "Triangle": "outcome_centre factor",
    "EventTotals": "total",
    "MeanEventTime": "mean",
    "EventTimes": "labels group time count weight",
    "NullTiedSums": "sums",
    "GivenGrid": "labels group time",
    "RiskSums": "sums",
    "NullRiskSums": "sums",
    "TiedSums": "sums",
    "Curvature": "products",
    "NullCurvature": "products",
    "TimeTrend": "score cross square",
    "Baseline": "labels group time hazard thinned",
    "ResidualBins": "people means",
    "OutcomeBins": "people means events",
    "Balance": "people base_weight base_sum base_square weight weight_square weighted_sum",
    "CurveEvents": "labels group time count weight levels fractional",
    "CurveAtRisk": "weight",
    "CurveVariance": "total",
}
_ADDED_IN_2 = {
    "PooledSteps": "labels group time at_risk events competing",
    "Withheld": "reason",
    "OffsetSums": "products constant",
    "Profile": "gain gradient information",
    "ProfileSandwich": "meat",
    "ProfileTrend": "score cross square",
    "ScoreFit": "terms concordance settled separated",
    "HeldBack": "what",
    "Description": "variable level people missing weight mean scatter",
    "GroupTotals": "people events weight weight_square event_weight time meat",
    "ScoreBins": "stage arm low high people weight",
    "GridSteps": "levels at_risk weight weight_square fractional",
    "EventSteps": "levels at_risk weight weight_square fractional",
    "GridErrors": "of_risk of_area",
    "EventErrors": "of_risk of_area",
}
FIELDS = {
    version: {wire: fields.split() for wire, fields in records.items()}
    for version, records in ((1, _FORMAT_1), (2, _FORMAT_1 | _ADDED_IN_2))
}
