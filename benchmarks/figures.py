"""Repeat measurements, and word them as rows of the table."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from harness import Fitted, Measured

MILLION = 1_000_000
REPEATS = 3

T = TypeVar("T", Fitted, Measured)
Row = tuple[str, str, str, bool]  # the work, the figures, the bound, and whether it holds


def median_of(runs: Sequence[T]) -> T:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def in_turn(*work: Callable[[], T], repeats: int = REPEATS) -> list[T]:
    """Rivals take turns, so that a slow spell of the machine falls on each."""
    rounds = [[each() for each in work] for _ in range(repeats)]
    return [median_of(runs) for runs in zip(*rounds, strict=True)]


def distance(found: Sequence[float], expected: Sequence[float]) -> float:
    return max(abs(a - b) for a, b in zip(found, expected, strict=True))


def megabytes(size: float) -> str:
    return f"{size / MILLION:,.{0 if size > 100 * MILLION else 1 if size > MILLION else 2}f} MB"


def ratio(work: str, found: float, base: float, of: str, bound: float | None = None) -> Row:
    figures = f"{found:.1f} s: {found / base:.2f} times {of} ({base:.1f} s)"
    return (
        (work, figures, f"{bound:g} times", found <= bound * base)
        if bound
        else (work, figures, "", True)
    )


def agreement(found: Sequence[float], expected: Sequence[float], tolerance: float) -> str:
    """A time is worth nothing beside a peer that found something else."""
    if (gap := distance(found, expected)) > tolerance:
        raise SystemExit(f"The estimates differ by {gap:.0e}, where {tolerance:.0e} is allowed.")
    return f"Estimates {f'within {gap:.0e}' if gap else 'identical'}"


def remarked(row: Row, remark: str) -> Row:
    return row[0], f"{row[1]}. {remark}", row[2], row[3]
