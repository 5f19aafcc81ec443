import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


@pytest.fixture(scope="session")
def events():
    """3,000 rows: 500 users, and 3 countries of which one is null."""
    rows = np.arange(3000)
    return pa.table({"user": rows % 500, "country": [["de", "fr", None][row // 1000] for row in rows]})


@pytest.fixture(scope="session")
def large_file(tmp_path_factory):
    """Too large to be read whole. `key` has 100,000 values."""
    path = tmp_path_factory.mktemp("large") / "large.parquet"
    keys = np.random.default_rng(1).permutation(3_000_000) % 100_000 * 7919
    pq.write_table(pa.table({"key": keys}), path, use_dictionary=False, data_page_size=1 << 14, write_page_index=True)
    return path
