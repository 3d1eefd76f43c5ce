"""Saying a thing once, with the runs that it concerns."""

from collections.abc import Iterable, Iterator, Sequence

from dra_core.text import listing


def by_runs(
    said: Iterable[tuple[str, str]], every: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """From pairs of a run and a text: each set of runs in words, with the texts of just those."""
    runs: dict[str, dict[str, None]] = {}
    for run_id, text in said:
        runs.setdefault(text, {})[run_id] = None
    texts: dict[tuple[str, ...], list[str]] = {}
    for text, own in runs.items():
        texts.setdefault(tuple(own), []).append(text)
    for names, shared in texts.items():
        yield named(names, every), shared


def named(runs: Sequence[str], every: Sequence[str]) -> str:
    others = [run for run in every if run not in runs]
    if len(runs) > 1 and not others:
        return "every run"
    if len(runs) > 2 * len(others) + 2:
        return f"every run but {listing(others, len(others))}"
    return f"run{'s' * (len(runs) > 1)} {listing(runs, len(runs))}"
