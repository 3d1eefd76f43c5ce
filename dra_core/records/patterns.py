"""What a site tells of the request's patterns of codes."""

from typing import Annotated

from dra_core.maths.arrays import Ints
from dra_core.records.record import Reply


class PatternsMet(Reply, combine="sum", grain="site"):
    """For each of the request's patterns: 1 if any code in the file of records fits it."""

    met: Annotated[Ints, "pattern"]
