import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import datafusion_ndv as ndv

KEYS = np.random.default_rng(1).integers(0, 50_000, 20_000) * 7919


def test_every_kind_of_column_gives_one_estimate():
    expected = ndv.estimate(KEYS.tolist(), rows=10**9)
    assert expected.low <= 50_000 <= expected.high
    assert expected.ndv == pytest.approx(50_000, rel=0.1)
    chunked = pa.chunked_array([KEYS[:5], KEYS[5:]])
    for sample in [KEYS, pa.array(KEYS), chunked, pd.Series(KEYS), pl.Series(KEYS), iter(KEYS.tolist())]:
        assert ndv.estimate(sample, rows=1e9) == expected


def test_other_values_are_scored_by_their_profile():
    profile = Counter(Counter(KEYS.tolist()).values())
    for sample in [[f"user {key}" for key in KEYS], [2**70 + int(key) for key in KEYS], pl.Series(KEYS.astype(str))]:
        assert ndv.estimate(sample, 10**9) == ndv.estimate(profile, 10**9)


def test_nulls_are_no_value_and_nan_is_one():
    nan = float("nan")
    samples = [[1, None, 2], ["a", None, "b"], [1.5, nan, nan], ["a", nan, float("nan")], pd.Series([1, nan, 2])]
    assert [ndv.estimate(sample, 3) for sample in samples] == [(2, 2, 2)] * 5
    assert ndv.estimate([None, None], 100).ndv == 0
    assert ndv.estimate([*range(1000), *[None] * 9000], 10**6).high <= 10**5


def test_a_batch_is_the_commands():
    profiles, sizes = [{1: 880, 2: 51, 6: 3}, {1: 10, 40: 7}], [10**6, 10**9]
    lines = "\n".join(json.dumps({"rows": rows, "profile": profile}) for profile, rows in zip(profiles, sizes))
    printed = subprocess.check_output([sys.executable, "-m", "datafusion_ndv", "estimate"], input=lines, text=True)
    assert [estimate._asdict() for estimate in ndv.estimate(profiles, sizes)] == [
        *map(json.loads, printed.splitlines())
    ]
    assert ndv.estimate(profiles, 10**6)[0] == ndv.estimate(profiles[0], 10**6)
    assert ndv.estimate(profiles[0], 10**6, model="gee").low is None


@pytest.mark.parametrize(
    ("sample", "rows", "error", "message"),
    [
        ([1, 2, 3], 2, ValueError, "the sample holds 3 rows"),
        (["a", "b", "c"], 2, ValueError, "the sample holds 3 rows"),
        ([], 10, ValueError, "the sample is empty"),
        ({0: 5}, 10, ValueError, "seen 0 times"),
        ({1: -5}, 10, ValueError, "a count must be at least 0"),
        ([1], -1, ValueError, "rows must be at least 0"),
        ([{1: 1}, {1: 1}], [5], ValueError, "2 profiles and 1 numbers of rows"),
        ("text", 10, TypeError, "one column's values"),
        (pl.DataFrame({"a": [1]}), 10, TypeError, "one column's values"),
    ],
)
def test_what_cannot_be_a_sample_is_refused(sample, rows, error, message):
    with pytest.raises(error, match=message):
        ndv.estimate(sample, rows)
