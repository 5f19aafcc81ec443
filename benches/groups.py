"""Grouped estimates on TPC-H `lineitem` at scale factor 10, beside approx_distinct and DuckDB.

python benches/groups.py WORK_DIR
"""

import json
import sys
import time
from pathlib import Path

import duckdb
from measure import NDV, Timed, geometric_mean, ratio_error, row, timed
from sampling import generate


def ours(function: str, column: str, key: str, table: str, runs: int) -> Timed:
    query = f"select {key} as key, {function.format(column)} as ndv from {table} group by 1"
    return timed([NDV, "-q", "--format", "nd-json", "-c", query], runs)


def compare(column: str, key: str, path: Path, with_exact: bool = False) -> None:
    table = f"'{path}/'" if path.is_dir() else f"'{path}'"
    files = f"'{path}/*/*.parquet'" if path.is_dir() else table
    truths = dict(duckdb.sql(f"select {key}::varchar, count(distinct {column}) from {files} group by 1").fetchall())
    started = time.perf_counter()
    duckdb.sql(f"select {key}, approx_count_distinct({column}) from {files} group by 1").fetchall()
    in_duckdb = time.perf_counter() - started
    sampled, sketched = (
        ours("approx_ndv_sampled({})", column, key, table, 3),
        ours("approx_distinct({})", column, key, table, 1),
    )
    exact = ours("count(distinct {})", column, key, table, 1).seconds if with_exact else ""
    estimates = {str(group["key"]): group["ndv"] for group in map(json.loads, sampled.output.splitlines())}
    if estimates.keys() != truths.keys():
        sys.exit(f"{column} by {key}: the groups differ")
    errors = [ratio_error(estimates[group], truth) for group, truth in truths.items()]
    speed = sketched.seconds / sampled.seconds
    row(
        f"{column} by {key}",
        sampled.seconds,
        sketched.seconds,
        in_duckdb,
        exact,
        speed,
        geometric_mean(errors),
        max(errors),
    )


def main(work: Path) -> None:
    lineitem, by_month = generate(work, "sf10", "parquet", "10"), work / "by_month"
    if not by_month.exists():
        rows = f"select l_partkey, l_comment, strftime(l_shipdate, '%Y-%m') as month from '{lineitem}'"
        duckdb.sql(f"copy ({rows}) to '{by_month}' (format parquet, partition_by month)")
    row("", "Ours", "approx_distinct", "DuckDB", "COUNT(DISTINCT)", "Speed", "Geometric mean error", "Worst error")
    compare("l_comment", "l_returnflag", lineitem)
    compare("l_partkey", "l_shipmode", lineitem)
    compare("l_orderkey", "date_part('year', l_shipdate)", lineitem)
    compare("l_partkey", "month", by_month)
    compare("l_comment", "month", by_month)
    compare("l_partkey", "l_suppkey", lineitem, with_exact=True)
    for function in ["approx_ndv_sampled", "count"]:
        query = f"select sum(n) from (select {function}(value) as n from range(3000000) group by value % 1000000)"
        run = timed([NDV, "-q", "-c", query], runs=3)
        row(f"{function}, a million groups of three", run.seconds, f"{run.megabytes:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
