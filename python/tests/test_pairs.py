"""`pairs`, against a dictionary of Python's own integers."""

import gc
import itertools
from collections import defaultdict

import ljcoord
import numpy as np
import pytest


def check(found, r, s):
    rows = defaultdict(list)
    for row, key in enumerate(np.asarray(r).tolist()):
        rows[key].append(row)
    expected = [(i, j) for j, key in enumerate(np.asarray(s).tolist()) for i in rows[key]]
    assert [column.dtype for column in found] == [np.int64, np.int64]
    assert sorted(zip(*(column.tolist() for column in found), strict=True)) == sorted(expected)


def test_every_algorithm_finds_every_pair(engine, algorithms):
    random = np.random.default_rng(1)
    r, s = random.integers(-900, 900, 3000), random.integers(-500, 1500, 2000)
    for algorithm in algorithms:
        check(engine.pairs(r, s, algorithm=algorithm), r, s)


def test_keys_of_any_two_integer_types_compare_by_value(engine):
    def ends(dtype):
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
        return np.array([most, least, 0, 1, most // 2 + 1, max(least, -1), 100], dtype)

    for r, s in itertools.product(map(ends, ["i1", "u1", ">i4", "i8", "u8"]), repeat=2):
        check(engine.pairs(r, s), r, s)


def test_strided_empty_and_plain_sequences_are_keys_too():
    keys = np.arange(100)
    for r, s in [(keys[::-3], keys[5::2]), (keys[:0], keys), ([], []), ([3, 1], (1, 1, True)), (keys, keys)]:
        check(ljcoord.pairs(r, s), r, s)


@pytest.mark.parametrize("flags", [{}, {"algorithm": "blsj", "preset": "paper", "verify": True}])
def test_more_pairs_than_a_channel_holds_arrive_in_arrays_that_are_the_callers(flags):
    r = np.random.default_rng(2).permutation(200_000)
    s = np.arange(300_000) % 250_000
    with ljcoord.Engine(numa_nodes=3, threads=5) as engine:
        r_rows, s_rows = engine.pairs(r, s, **flags)
    gc.collect()
    assert (r[r_rows] == s[s_rows]).all()
    s_rows.sort()
    assert (s_rows == np.flatnonzero(s < 200_000)).all()


@pytest.mark.parametrize("keys", [[1.5], ["a"], [[1]], np.ma.array([1, 2], mask=[0, 1]), [1, None]])
def test_what_is_no_array_of_integers_is_refused(engine, keys):
    with pytest.raises(ljcoord.UsageError, match="the keys of S"):
        engine.pairs([1], keys)


@pytest.mark.parametrize("flags", [{"how": "left"}, {"size": 5}, {"dedup": True}, {"repeat": 2}])
def test_keywords_that_would_not_take_effect_are_refused(engine, flags):
    with pytest.raises(ljcoord.UsageError, match=next(iter(flags))):
        engine.pairs([1], [1], **flags)
