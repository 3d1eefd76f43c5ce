"""The fit again on other rows or at other times, in the same rounds. Each may fail alone."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from dra_center.analyses.balance import largest_smd
from dra_center.analyses.effect import Effect
from dra_center.analyses.families import fit_of
from dra_center.findings.cohort import PooledTerms
from dra_center.findings.held import Held, How
from dra_center.findings.part import CenterPart, Measured
from dra_center.findings.people import all_heads
from dra_center.pool import Pool
from dra_core.errors import BadMessage, RunError
from dra_core.plan import Plan
from dra_core.records.masked import FIT
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Withheld
from dra_core.text import counted


class _Refused(RunError):
    """A site's guards have withheld the variant."""


class VariantFit:
    """The fit in one subgroup or period. `failure` says why there is none."""

    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        self.failure = ""
        self.is_withheld = False  # the failure is a guard's refusal
        self.people: int | None = None
        self.events: int | None = None
        self.largest_smd = Measured()
        with self._noting_failure():
            _require_answers(first)
            cohort = PooledTerms(plan, first)
            self.people, self.events = all_heads(cohort).people, cohort.events
            self.largest_smd = largest_smd(first)
            self._fit = fit_of(cohort, task)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BadMessage:
            raise
        except RunError as error:
            self.failure, self.is_withheld = str(error), isinstance(error, _Refused)

    def ask(self) -> Parcel:
        with self._noting_failure():
            return Parcel() if self.failure else self._fit.ask()
        return Parcel()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        with self._noting_failure():
            _require_answers(pool)
            if not self.failure:
                self._fit.absorb(asked, pool)

    def result(self) -> tuple[str, float, float, str]:
        """The exposure's term, its estimate, the error of that, and a note."""
        if self.failure:
            return "", np.nan, np.nan, self.failure
        estimates, status = self._fit.estimates()
        effect = Effect.of(estimates)
        note = effect.fault or (status.reason if status.code == 2 else "")
        if effect.is_modified and not note:
            note = "the main term alone, beside an interaction"
        return effect.name, effect.value, effect.error, note


def _require_answers(pool: Pool) -> None:
    if held := pool.holding_back(FIT):
        raise _Refused(f"the guards of {counted(held, 'site')} refuse it, on the network's counts.")
    if refusals := pool.by_site(Withheld):
        raise _Refused(" ".join(f"site {s}: {' '.join(r.reason)}" for s, r in refusals.items()))


class VariantFits(CenterPart):
    """A part that repeats the fit. Each repeat has a section of its own in the messages."""

    def __init__(self, plans: Iterable[tuple[str, Plan]], task: Parcel, first: Pool) -> None:
        self._by_tag = {
            tag: VariantFit(plan, task.sections[tag], first.section(tag)) for tag, plan in plans
        }
        self.each = list(self._by_tag.values())

    def failures(self) -> Iterator[tuple[VariantFit, str]]:
        """Each fit that is missing, with a sentence on it."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        return [sentence for fit, sentence in self.failures() if not fit.is_withheld]

    def held(self, what: str) -> list[Held]:
        return [
            Held(what, How.HELD, sentence) for fit, sentence in self.failures() if fit.is_withheld
        ]

    def ask(self) -> Parcel:
        asked = {tag: repeat.ask() for tag, repeat in self._by_tag.items()}
        return Parcel(sections={tag: task for tag, task in asked.items() if task})

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        for tag in asked.sections.keys() & self._by_tag.keys():
            self._by_tag[tag].absorb(asked.sections[tag], pool.section(tag))
