"""The site's one cache: what several runs of a request need, and one of them has worked out."""

from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")


class Work:
    """Results on one data set, each under the function that made it and a key.

    The key holds the values that the result depends on, such as parts of a plan. Equal keys are the
    same work, whichever run asks.
    """

    def __init__(self) -> None:
        self._results: dict[Callable[..., Any], dict[Hashable, Any]] = {}

    def branch(self) -> "Work":
        """It has all that is known so far, and what it adds is forgotten with it."""
        branch = Work()
        branch._results = {make: dict(results) for make, results in self._results.items()}
        return branch

    def once(self, key: Hashable, make: Callable[P, T], *args: P.args, **more: P.kwargs) -> T:
        results = self._results.setdefault(make, {})
        if key not in results:
            results[key] = make(*args, **more)
        return cast(T, results[key])

    def latest(self, key: Hashable, make: Callable[P, T], *args: P.args, **more: P.kwargs) -> T:
        """As `once`, for a result as large as the rows: it takes the place of the one before."""
        if key not in self._results.get(make, {}):
            self._results.pop(make, None)
        return self.once(key, make, *args, **more)
