"""What a site tells of the request's patterns of codes."""

from dataclasses import dataclass
from typing import Annotated

from dra_core.maths.arrays import Ints
from dra_core.records.record import Reply, reply


@reply("PatternsMet", "sum", "site")
@dataclass(frozen=True)
class PatternsMet(Reply):
    """For each of the request's patterns: 1 if any code in the file of records fits it."""

    met: Annotated[Ints, "pattern"]
