"""Judges the estimates, and times the grouped queries, on the log that make_log.py writes.

python benches/log.py log [--seeds 5]
"""

import argparse
import json
import statistics
from pathlib import Path

import duckdb
from measure import NDV, geometric_mean, ratio_error, row, timed


def judge_columns(log: Path, truths: dict[str, int], seeds: int) -> None:
    row("Column", "True", "Estimate", "Low", "High", "Geometric mean error", "Worst", "Held", "Read", "Time")
    for name, truth in truths.items():
        command = [NDV, "analyze", str(log), "--columns", name, "--format", "json"]
        runs = [timed([*command, "--seed", str(seed)]) for seed in range(seeds)]
        reports = [json.loads(run.output) for run in runs]
        columns = [report["columns"][0] for report in reports]
        errors = [ratio_error(column["ndv"], truth) for column in columns]
        held = statistics.fmean(column["low"] <= truth <= column["high"] for column in columns)
        share = f"{max(report['bytes_read'] for report in reports) / column_bytes(log, name):.1%}"
        first = [columns[0][field] for field in ("ndv", "low", "high")]
        seconds = statistics.median(run.seconds for run in runs)
        row(name, truth, *first, geometric_mean(errors), max(errors), held, share, seconds)


def column_bytes(log: Path, name: str) -> int:
    query = f"select sum(total_compressed_size) from parquet_metadata('{log}/*') where path_in_schema = '{name}'"
    return int(duckdb.sql(query).fetchall()[0][0])


def time_groups(log: Path, truths: dict[str, int]) -> None:
    row("Visitors by country", "Groups", "Ours", "approx_distinct", "Speed", "Geometric mean error", "Worst")
    floor = sorted(truths.values())[-6] * 9 // 10
    for clause in ["order by n desc limit 10", f"having n > {floor}", ""]:
        queries = [
            f"select country, {function}(visitor) as n from '{log}/' group by country {clause}"
            for function in ("approx_ndv_sampled", "approx_distinct")
        ]
        ours, theirs = (timed([NDV, "-q", "--format", "nd-json", "-c", query], runs=3) for query in queries)
        groups = [json.loads(line) for line in ours.output.splitlines()]
        errors = [ratio_error(group["n"], truths[group["country"]]) for group in groups]
        speed = theirs.seconds / ours.seconds
        row(clause or "all", len(groups), ours.seconds, theirs.seconds, speed, geometric_mean(errors), max(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-groups", action="store_true")
    arguments = parser.parse_args()
    truths = json.loads(arguments.log.with_suffix(".json").read_text())
    judge_columns(arguments.log, truths["columns"], arguments.seeds)
    if not arguments.no_groups:
        time_groups(arguments.log, truths["visitors"])


if __name__ == "__main__":
    main()
