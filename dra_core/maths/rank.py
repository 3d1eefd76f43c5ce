"""Find the terms that depend on earlier ones, and solve around them."""

import numpy as np

from dra_core.maths.arrays import Floats, Mask

# Rounding leaves about 1e-14 of a dependent term's own information.
_DEPENDENT = 1e-11


def independent_terms(matrix: Floats, scale: Floats) -> Mask:
    """A Cholesky sweep in the terms' order, which passes over each negligible pivot.

    `scale` is the size that each diagonal entry would have had. A term with no information at all
    has only rounding on its diagonal, and could not be judged against that.
    """
    size = len(matrix)
    factor = np.zeros((size, size))
    kept = np.zeros(size, dtype=bool)
    for term in range(size):
        rest = matrix[term:, term] - factor[term:, :term] @ factor[term, :term]
        if rest[0] > _DEPENDENT * max(scale[term], matrix[term, term], 0):
            factor[term:, term] = rest / np.sqrt(rest[0])
            kept[term] = True
    return kept


def whitener(matrix: Floats, kept: Mask) -> Floats:
    """W with W M W' = 1 over the kept terms, and columns of zeros for the others."""
    inner = matrix[np.ix_(kept, kept)]
    root = np.sqrt(np.diag(inner))
    factor = np.linalg.cholesky(inner / np.outer(root, root))
    white = np.zeros((len(inner), len(matrix)))
    white[:, kept] = np.linalg.inv(factor) / root
    return white


def solve(matrix: Floats, right: Floats, scale: Floats) -> Floats:
    """Solve M x = right, leaving dependent terms at zero."""
    white = whitener(matrix, independent_terms(matrix, scale))
    return white.T @ (white @ right)


def triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) else matrix


def quadratic_form(matrix: Floats, vector: Floats) -> tuple[float, int]:
    """v' M^-1 v, and its degrees of freedom."""
    kept = independent_terms(matrix, np.diag(matrix))
    return float(np.sum((whitener(matrix, kept) @ vector) ** 2)), int(kept.sum())


def independent_columns(X: Floats, floor: Floats) -> Mask:
    """Those of which more is left, beside the earlier ones, than rounding and than `floor`."""
    basis = np.zeros_like(X)
    kept = np.zeros(X.shape[1], dtype=bool)
    for at, column in enumerate(X.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # once is not enough when little is left
        length = np.linalg.norm(rest)
        if length > max(1e-7 * np.linalg.norm(column), floor[at]):
            basis[:, at], kept[at] = rest / length, True
    return kept
