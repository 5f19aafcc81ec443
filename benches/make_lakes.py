"""Writes tables that are laid out as data lakes are, each with one column `x` and its true NDV.

    python benches/make_lakes.py lakes [--rows 24000000] [--seed 1] [NAME ...]

Values are hashes, so that no range gives the answer away. Writers and value types take turns.
"""

import argparse
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

# A file is the number of each row's value, or -1 for null.
File: TypeAlias = NDArray[np.int64]
Random: TypeAlias = np.random.Generator
Layout = Callable[[Random, int], list[File]]


def hashed(numbers: File) -> File:
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(2)).astype(np.int64)


def ordered(random: Random, file: File, order: str) -> File:
    if order == "sorted":
        return file[np.argsort(hashed(file))]
    return random.permutation(file) if order == "shuffled" else file


def snapshots(days: int, growth: float, churn: float, order: str) -> Layout:
    """Each day some keys go, and new ones are added at the end."""

    def layout(random: Random, rows: int) -> list[File]:
        keys = np.arange(int(rows / sum((1 + growth) ** day for day in range(days))))
        files = []
        for _ in range(days):
            files.append(ordered(random, keys, order))
            kept = keys[random.random(len(keys)) >= churn]
            keys = np.r_[kept, keys.max() + 1 + np.arange(int(len(keys) * (1 + growth)) - len(kept))]
        return files

    return layout


def double_load(batches: int, share: float, order: str) -> Layout:
    """`share` of the batches were loaded a second time."""

    def layout(random: Random, rows: int) -> list[File]:
        files = np.array_split(np.arange(int(rows / (1 + share))), batches)
        again = random.permutation(batches)[: round(share * batches)]
        return files + [ordered(random, files[batch], order) for batch in sorted(again)]

    return layout


def tenants(count: int, spread: float) -> Layout:
    """A file for each tenant, with its own size, values and rate of repeats."""

    def layout(random: Random, rows: int) -> list[File]:
        sizes = random.lognormal(0, spread, count)
        sizes = np.maximum(sizes / sizes.sum() * rows, 100).astype(int)
        pools = np.maximum(sizes / np.exp(random.uniform(0, np.log(200), count)), 1).astype(int)
        return [(tenant << 32) + random.integers(0, pools[tenant], size) for tenant, size in enumerate(sizes)]

    return layout


def odd_partition(random: Random, rows: int) -> list[File]:
    """500 codes, but for one file of junk."""
    files = [random.integers(0, 500, rows // 100) for _ in range(100)]
    files[random.integers(100)] = 500 + np.arange(rows // 100)
    return files


def drift(step: float) -> Layout:
    """Each day draws from a window of values that moves on by `step` of its width."""

    def layout(random: Random, rows: int) -> list[File]:
        width = rows // 100
        return [int(day * step * width) + random.integers(0, width, rows // 60) for day in range(60)]

    return layout


def burst(usual_values: int) -> Layout:
    """Nulls, or a few codes, but for 3,000 rows in a row."""

    def layout(random: Random, rows: int) -> list[File]:
        column = random.integers(0, usual_values, rows) if usual_values else np.full(rows, -1)
        start = random.integers(rows - 3000)
        column[start : start + 3000] = 1000 + np.arange(3000)
        return np.array_split(column, 24)

    return layout


def long_tail(exponent: float, order: str) -> Layout:
    def layout(random: Random, rows: int) -> list[File]:
        return [ordered(random, random.zipf(exponent, rows // 30) % (1 << 40), order) for _ in range(30)]

    return layout


def daily_visitors(random: Random, rows: int) -> list[File]:
    """Each day draws from the same users, and is sorted by user."""
    return [ordered(random, random.integers(0, rows // 8, rows // 20), "sorted") for _ in range(20)]


LAYOUTS: dict[str, Layout] = {
    "snapshots_same": snapshots(12, 0, 0, "stable"),
    "snapshots_growing": snapshots(12, 0.05, 0, "stable"),
    "snapshots_churning": snapshots(12, 0, 0.05, "stable"),
    "snapshots_sorted": snapshots(30, 0.01, 0.02, "sorted"),
    "snapshots_sorted_few": snapshots(4, 0.1, 0.1, "sorted"),
    "snapshots_shuffled": snapshots(12, 0, 0, "shuffled"),
    "snapshots_shuffled_churning": snapshots(24, 0.02, 0.05, "shuffled"),
    "loaded_twice": double_load(20, 1, "stable"),
    "loaded_twice_in_part": double_load(60, 0.4, "shuffled"),
    "tenants": tenants(60, 1.2),
    "tenants_many": tenants(400, 1.6),
    "odd_partition": odd_partition,
    "drift_slow": drift(0.05),
    "drift_fast": drift(0.5),
    "burst_in_nulls": burst(0),
    "burst_in_codes": burst(200),
    "long_tail": long_tail(1.2, "shuffled"),
    "long_tail_sorted": long_tail(1.1, "sorted"),
    "daily_visitors": daily_visitors,
    "unique": double_load(40, 0, "stable"),
}

WRITERS: dict[str, Callable[[pa.Table, Path], object]] = {
    "pyarrow": pq.write_table,
    "pyarrow, indexed": lambda table, path: pq.write_table(table, path, write_page_index=True, compression="zstd"),
    "polars": lambda table, path: pl.DataFrame(table).write_parquet(path),
    "pyarrow, plain": lambda table, path: pq.write_table(table, path, use_dictionary=False, row_group_size=250_000),
    "duckdb": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
}


def write(folder: Path, files: list[File], writer: str, as_text: bool) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for number, file in enumerate(files):
        values = pa.array(hashed(file), mask=file < 0)
        column = pc.cast(values, pa.string()) if as_text else values
        WRITERS[writer](pa.table({"x": column}), folder / f"{number:04}.parquet")
    numbers = np.sort(np.concatenate(files))
    ndv = int(np.count_nonzero(np.diff(numbers[numbers >= 0], prepend=-1)))
    folder.with_suffix(".json").write_text(json.dumps({"ndv": ndv, "writer": writer, "text": as_text}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(LAYOUTS))
    parser.add_argument("--rows", type=int, default=24_000_000)
    parser.add_argument("--seed", type=int, default=1, help="also decides which table gets which writer")
    arguments = parser.parse_args()
    for number, name in enumerate(LAYOUTS):
        if name in arguments.names:
            files = LAYOUTS[name](np.random.default_rng([arguments.seed, number]), arguments.rows)
            turn = number + arguments.seed - 1
            write(arguments.folder / name, files, list(WRITERS)[turn % len(WRITERS)], as_text=turn % 3 == 0)


if __name__ == "__main__":
    main()
