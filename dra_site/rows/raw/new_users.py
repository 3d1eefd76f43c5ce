"""New users of either of two drugs: each one's index date, and how long they are followed."""

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts
from dra_core.plan.raw import DAYS_OBSERVED, DAYS_TREATED, INDEX, PASSED, PERSON, NewUsers
from dra_site.rows.raw.reader import Histories
from dra_site.rows.raw.timeline import Stretches, day_at, next_after, person_at, supplied

# Columns that no request can name, by the reason for which they would end follow-up.
DAYS_UNTIL = {"died": "_died", "switched": "_switched", "stopped": "_stopped"}
COVERED = "_covered"  # a list of the first and the last day of each stretch with supply


def _steps_passed(
    day: Ints, until: Ints, drugs: list[Stretches], seen: Stretches, washout: int
) -> Ints:
    """Of each day with a fill. `until` is the last day that is covered by then."""
    around = seen.latest(day)
    tests = [
        (around.first <= day - washout) & (day <= around.last),
        np.append(0, until)[:-1] < day - washout,
        ~(_has_fill(drugs[0], day) & _has_fill(drugs[1], day)),
        day < around.last,
    ]
    return np.asarray(np.cumprod(tests, axis=0).sum(axis=0))


def _has_fill(drug: Stretches, day: Ints) -> Mask:
    return np.asarray(drug.latest(day).first == day)


def new_users(
    people: Histories, treated: Stretches, untreated: Stretches, rules: NewUsers
) -> pa.RecordBatch:
    """A row for each person with a fill. Only those who pass every step have more than an id."""
    drugs = [own.only(np.argsort(own.first)) for own in (untreated, treated)]
    fills = Stretches(*map(np.concatenate, zip(*drugs, strict=True)))
    day, until = supplied(fills, stockpile=False)
    passed = _steps_passed(day, until, drugs, people.observed, rules.washout)
    order = np.lexsort((day, -passed, person_at(day)))
    best = order[run_starts(person_at(day))]
    index, passed, person = day[best], passed[best], person_at(day[best])
    is_treated, is_out = _has_fill(drugs[1], index), passed < len(rules.reasons)

    row = np.searchsorted(person, person_at(fills.first))
    is_of_treated = np.arange(len(row)) >= len(untreated.first)
    is_own = is_of_treated == is_treated[row]
    covered = supplied(fills.only(is_own & (fills.first >= index[row])), rules.stockpile)
    ends = {
        DAYS_OBSERVED: people.observed.latest(index).last,
        DAYS_UNTIL["died"]: people.death[person],
        DAYS_UNTIL["switched"]: next_after(np.sort(fills.first[~is_own]), index),
        DAYS_UNTIL["stopped"]: covered.joined(rules.refill_gap).latest(index).last
        + rules.refill_gap,
    }
    ends[DAYS_TREATED] = np.minimum.reduce(list(ends.values()))

    def column(values: Ints | Floats | Mask) -> pa.Array:
        return pa.array(values * 1.0, mask=is_out | np.isnan(values * 1.0))

    dates = day_at(index).astype("datetime64[D]")
    # Another person's moment stands for never, and must not make a row depend on its neighbours.
    days = {
        name: np.where(person_at(end) == person, end - index, np.nan) for name, end in ends.items()
    }
    return pa.record_batch(
        {
            PERSON: people.ids.ids.take(person),
            PASSED: passed,
            INDEX: pa.array(dates, mask=is_out),
            "treated": column(is_treated),
            "male": column(people.male[person]),
            "age": column(_year_of(dates) - _year_of(people.birth[person].astype("datetime64[D]"))),
            **{name: column(values) for name, values in days.items()},
            COVERED: _listed(covered.joined(), index),
        }
    )


def _year_of(dates: np.ndarray) -> Floats:
    return np.where(np.isnat(dates), np.nan, dates.astype("datetime64[Y]").astype(np.int64))


def _listed(covered: Stretches, index: Ints) -> pa.Array:
    """For each row, in days from its index. Every row has a stretch that begins there."""
    starts = np.append(np.searchsorted(covered.first, index), len(covered.first))
    days = np.column_stack(covered) - np.repeat(index, np.diff(starts))[:, None]
    return pa.ListArray.from_arrays(2 * starts, days.ravel().astype(np.int32))
