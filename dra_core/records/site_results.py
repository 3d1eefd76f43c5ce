"""What `site_results` brings back from each site under secure sums, and how it is locked up."""

from typing import Annotated

from dra_core.maths.arrays import Bits, Ints, Labels
from dra_core.records.record import Reply

# The pieces, each of which opens for all the sites or for none.
SITE_PIECES = "the sites' estimates", "the sites' scores", "the sites' checks of balance"
ESTIMATES, DESIGN, BALANCE = SITE_PIECES
KEYS = "keys"  # in place of a record's name: the masked array with a slot for each site's key


class LockedResults(Reply, combine="union", grain="site"):
    """This site's own results, encrypted. Their keys open only if every site lets its own go."""

    piece: Annotated[Labels, "piece"]
    size: Annotated[Ints, "piece"]  # in words
    locked: Annotated[Bits, "word"]

    def check(self) -> None:
        if len(self.locked) != self.size.sum(dtype=float):
            raise ValueError("its results are not as long as it says")
