"""Judge how well a site's records serve a run: whom they reach, and whom its patterns fit."""

from collections.abc import Iterator

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.plan import Plan
from dra_core.plan.codes import CONTROLS, Patterns
from dra_core.records.patterns import OTHER_SPELLINGS, RecordDoubt, RecordDoubts, Spelling
from dra_core.text import counted, listing
from dra_site.analyses.scores import Scorer
from dra_site.release.drafts import Draft, PatternPeople
from dra_site.rows.coded import records_of
from dra_site.rows.pattern_people import Vocabulary, pattern_people
from dra_site.rows.table import Table

_MOST_NAMED = 8


class RecordsSurvey:
    """What a site finds in its records for one run. The counts stay here."""

    def __init__(self, plan: Plan, table: Table, scorer: Scorer | None) -> None:
        assert plan.rows.records
        self._plan, self._layout, self._work = plan, plan.rows.records, table.work
        self._raw = raw = (table.whole or table).raw
        self._doubts = set(raw.cohort(plan).doubts if raw else ())
        if plan.rows.are_split:
            return
        reader = plan if plan.reads_records or not plan.score else plan.score
        self._records = records = records_of(table, reader)
        self._doubts |= records.doubts | set(scorer.doubts_on_codes() if scorer else ())
        # A file of nothing but the cohort's outcomes has no record of most people.
        if not records.has_strangers and records.matching(plan.patterns).all():
            self._doubts.discard(RecordDoubt.FEW_LINKED)

    def _people(self, patterns: Patterns) -> tuple[Ints, int]:
        if self._raw and self._plan.rows.are_split:
            cases = self._raw.series(self._plan, self._plan.model.outcome_codes).cases
            by_pattern = np.zeros((len(patterns), len(Spelling)), np.int64)
            by_pattern[:, Spelling.AS_ASKED] = [cases.count([each]) for each in patterns]
            return by_pattern, cases.count(patterns)
        records, once = self._records, self._work.once
        vocabulary = once(records.name, Vocabulary, records)
        meant = tuple(map(records.meant, patterns))
        return once((records.name, meant), pattern_people, records, vocabulary, patterns)

    def drafts(self) -> Iterator[Draft]:
        yield RecordDoubts(np.array([doubt in self._doubts for doubt in RecordDoubt], np.int64))
        if lists := self._plan.pattern_lists:
            yield PatternPeople([self._people(patterns)[0] for _, patterns in lists])

    def lines(self) -> Iterator[str]:
        """For the site's own eyes."""
        if self._raw:
            yield from self._raw.lines(self._plan)
        else:
            everyone = counted(self._records.people, "person", "people")
            reached, dataset = self._records.people_with_records, self._layout.dataset
            yield f"{reached:,} of {everyone} have a record in {dataset}."
        for key, patterns in self._plan.pattern_lists:
            by_pattern, people = self._people(patterns)
            unmet = [p for p, own in zip(patterns, by_pattern, strict=True) if not own[0]]
            nobody = f" Nobody has {listing(unmet, _MOST_NAMED)}." * bool(unmet and people)
            fitted = counted(people, "person", "people")
            yield f"{key} {listing(patterns, _MOST_NAMED)} fits {fitted}.{nobody}"

    def warnings(self) -> Iterator[str]:
        """For the site's own eyes, so however few people they rest on."""
        yield from (doubt.warning(self._layout) for doubt in RecordDoubt if doubt in self._doubts)
        for key, patterns in self._plan.pattern_lists:
            by_pattern, people = self._people(patterns)
            if not people and key != CONTROLS:
                yield f"Nobody here has a code that fits {listing(patterns, _MOST_NAMED)}."
            for spelling in OTHER_SPELLINGS:
                if found := [patterns[at] for at in np.flatnonzero(by_pattern[:, spelling])]:
                    yield spelling.warning(found, dict(self._plan.rows.code_sets), _MOST_NAMED)
