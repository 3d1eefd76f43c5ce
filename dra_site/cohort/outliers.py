"""Measurements in which one or two people outweigh all the others."""

from collections.abc import Mapping

import numpy as np

from dra_core.maths.arrays import Floats
from dra_site.cohort.sample import Block, Sample
from dra_site.rows.table import Form

_FAR = 10  # standard deviations of the others. Among a few rows, two may outweigh the rest nearer.


def _top(squares: Floats) -> Floats:
    """Their sum, and the two greatest."""
    return np.append(squares.sum(), np.partition(np.append(squares, [0, 0]), -2)[-2:])


def _squares(block: Block, key: str, mean: float) -> Floats:
    return np.asarray((block.column(key).astype(np.float64, copy=False) - mean) ** 2)


def _tops(block: Block, key: str, mean: float) -> Floats:
    return _top(_squares(block, key, mean))


def outliers(sample: Sample, means: Mapping[str, float], people: int) -> dict[str, float]:
    """For each that has a value far out: the two greatest squares about its mean, over the rest."""
    found = {}
    for name, mean in means.items():
        key = Form.NUMBER.of(name)
        with np.errstate(all="ignore"):
            if sample.people is None:
                parts = np.array(list(sample.map(_tops, key, mean)))
            else:
                parts = _top(sample.people.greatest(sample.gather(_squares, key, mean)))[None]
            greatest = np.sort(parts[:, 1:], axis=None)[-2:]
            rest = parts[:, 0].sum() - greatest.sum()
            if greatest[-1] * people > _FAR**2 * rest:
                found[name] = float(greatest.sum() / rest)
    return found
