"""Matching on a line, against trying every pair."""

import collections

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dra_site.cohort.matching import matched_sets


def by_brute_force(score, treated, most, caliper):
    pairs = sorted(
        (abs(score[one] - score[other]), one, other)
        for one in np.flatnonzero(treated)
        for other in np.flatnonzero(~treated)
    )
    sets = np.full(len(score), -1)
    for _ in range(most):
        served = set()
        for gap, one, other in pairs:
            if gap <= caliper and one not in served and sets[other] < 0:
                sets[[one, other]] = one
                served.add(one)
    return sets


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**31),
    rows=st.integers(1, 60),
    share=st.sampled_from([0, 0.1, 0.3, 0.5, 0.8, 1]),
    most=st.integers(1, 4),
    caliper=st.sampled_from([0.01, 0.2, 100]),
)
def test_the_closest_pair_is_taken_first_in_each_pass(seed, rows, share, most, caliper):
    rng = np.random.RandomState(seed)
    arguments = (np.sort(rng.normal(size=rows)), rng.rand(rows) < share, most, caliper)
    assert list(matched_sets(*arguments)) == list(by_brute_force(*arguments))


def test_equal_scores_are_matched_with_each_other_before_any_neighbour():
    score = np.repeat([0.0, 0.1], [5, 4])
    treated = np.array([0, 0, 1, 1, 1, 0, 0, 0, 1], dtype=bool)
    sets = matched_sets(score, treated, 1, caliper=0.1)
    untreated = np.flatnonzero(~treated & (sets >= 0))
    pairs = collections.Counter(zip(score[sets[untreated]], score[untreated], strict=True))
    assert pairs == {(0, 0): 2, (0.1, 0.1): 1, (0, 0.1): 1}
