"""The records that only stored messages hold, so that `dra-site show` still opens those."""

from typing import Annotated

from dra_core.catalogue import REPLIES, TASKS
from dra_core.maths.arrays import Bits, Floats, Ints, Labels
from dra_core.records.masked import MaskedSums
from dra_core.records.record import Record, Reply


class Balance(Reply, combine="sum", grain="site"):
    """For the untreated and the treated: covariate means and spreads, and totals of weights."""

    people: Annotated[Ints, "arm"]
    base_weight: Annotated[Floats, "arm"]
    base_sum: Annotated[Floats, "arm", "score_term"]
    base_square: Annotated[Floats, "arm", "score_term"]
    weight: Annotated[Floats, "arm"]
    weight_square: Annotated[Floats, "arm"]
    weighted_sum: Annotated[Floats, "arm", "score_term"]


class CurveAtRisk(Reply, combine="sum", grain="event_time"):
    """One row per event time in each Kaplan-Meier group: how many were at risk."""

    weight: Annotated[Floats, "step"]


class CurveVariance(Reply, combine="sum", grain="event_time"):
    """One row per event time in each Kaplan-Meier group: a total for the curve's robust error."""

    total: Annotated[Floats, "step"]


class CurveRates(Record):
    hazard: Annotated[Floats, "step"]
    per_survivor: Annotated[Floats, "step"]


class GridSteps(Reply, combine="sum", grain="group"):
    """One row per step of km_unit in each curve: the weights of those at risk, and who left."""

    levels: Annotated[Labels, "level"]  # the steps are those of each in turn
    at_risk: Annotated[Floats, "step"]
    weight: Annotated[Floats, "status", "step"]
    weight_square: Annotated[Floats, "status", "step"]
    fractional: int  # above 0 if any weight is not a whole number


class MaskedCounts(MaskedSums, combine="union", grain="site"):
    """The counts that the guards look at, masked and signed."""

    round: int
    instruction: Annotated[Labels, "one"]  # the hash of the one that they answer
    signature: Annotated[Bits, "half", "limb"]


class RelayedCounts(Record):
    """Every site's masked counts."""

    name: Annotated[Labels, "array"]
    size: Annotated[Ints, "array"]
    masked: Annotated[Bits, "site", "word", "limb"]
    round: int
    instruction: Annotated[Labels, "one"]
    signature: Annotated[Bits, "site", "half", "limb"]


class LifeTable(Reply, combine="sum", grain="group"):
    """One row per step of each curve: the weights of who came, left and stayed, and mean times."""

    levels: Annotated[Labels, "level"]  # the steps are those of each in turn
    staying: Annotated[Floats, "step"]  # still followed after the step's end
    weight: Annotated[Floats, "move", "step"]
    weight_square: Annotated[Floats, "status", "step"]
    # Two parts of `weight`, each 0 where it would rest on few people: those who moved at the
    # step's very end, and the others. `elapsed` is the others' weight times their mean share of it.
    at_end: Annotated[Floats, "move", "step"]
    timed: Annotated[Floats, "move", "step"]
    elapsed: Annotated[Floats, "move", "step"]
    fractional: int  # above 0 if any weight is not a whole number


class AgreedSteps(Reply, combine="union", grain="site"):
    """Where the curves' steps end, once thin ones are merged. They are the same from every site."""

    end: Annotated[Floats, "end"]


class GridErrors(Reply, combine="sum", grain="group"):
    """One row per step of km_unit in each curve: a total for the curve's robust error."""

    of_risk: Annotated[Floats, "step"]
    of_area: Annotated[Floats, "area"]


class PatternsMet(Reply, combine="sum", grain="site"):
    """For each pattern, 1 if any code in the file fits it."""

    met: Annotated[Ints, "pattern"]


STORED_TASKS = (*TASKS, CurveRates, RelayedCounts)
STORED_REPLIES = (
    *REPLIES,
    *(Balance, CurveAtRisk, CurveVariance),  # of format 1
    *(GridSteps, MaskedCounts),  # 2
    *(LifeTable, GridErrors, AgreedSteps, PatternsMet),  # 3
)
