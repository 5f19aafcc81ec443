"""TPC-H, TPC-DS and the monomers on analysed tables, beside stock DataFusion and DuckDB.

    python benches/joins.py SUITES_DIR

SUITES_DIR is from make_joins.py and make_monomers.py. Every query's figures go to SUITES_DIR/results.json.
"""

import json
import sys
import timeit
from pathlib import Path
from typing import Any

import duckdb
from measure import engine, geometric_mean, row

JOIN_HEAVY = [3, 6, 7, 13, 15, 17, 18, 19, 24, 25, 26, 29, 37, 46, 48, 50, 61, 64, 68, 72, 82, 84, 85, 91]
# benches/engine stops a query after this long.
TIME_LIMIT = 20.0

Result = dict[str, Any]


def time_duckdb(db: duckdb.DuckDBPyConnection, sql: str) -> float:
    return min(timeit.repeat(lambda: db.execute(sql).fetchall(), number=1, repeat=2))


def run_suite(folder: Path) -> list[Result]:
    results, db = engine("joins", folder), duckdb.connect()
    for table in folder.glob("*.parquet"):
        db.execute(f"create view {table.stem} as from '{table}'")
    for result in results:
        sql = (folder / f"{result['query']}.sql").read_text()
        result["query"] = f"{folder.name} {result['query']}"
        if "error" not in result:
            result["seconds"]["duckdb"] = time_duckdb(db, sql)
    return results


def ratios(results: list[Result], measure: str, over: str, under: str) -> dict[str, float]:
    def value(result: Result, key: str) -> float:
        return float(result[measure][key] or (TIME_LIMIT if measure == "seconds" else 1))

    known = [r for r in results if measure == "seconds" or None not in (r[measure][over], r[measure][under])]
    return {result["query"]: value(result, over) / value(result, under) for result in known}


def summarise(name: str, results: list[Result]) -> None:
    row(f"{name}, {len(results)} queries", "geometric mean", "least", "greatest")
    for measure, over, under in [
        ("seconds", "stock", "warm"),
        ("seconds", "unmerged", "warm"),
        ("seconds", "warm", "duckdb"),
        ("seconds", "stock", "duckdb"),
        ("join_rows", "stock", "warm"),
        ("join_rows", "shuffled", "warm"),
    ]:
        each = sorted((round(ratio, 3), query) for query, ratio in ratios(results, measure, over, under).items())
        row(f"{measure}: {over} / {under}", geometric_mean(ratio for ratio, _ in each), each[:3], each[-1])


def main(suites: Path) -> None:
    results = [result for suite in ["tpch", "tpcds", "monomers"] for result in run_suite(suites / suite)]
    (suites / "results.json").write_text(json.dumps(results, indent=1))
    row("failed", [(result["query"], result["error"]) for result in results if "error" in result])
    results = [result for result in results if "error" not in result]
    row("not shown to give stock's rows", [result["query"] for result in results if not result["same_result"]])
    heavy = {f"tpcds q{number:02}" for number in JOIN_HEAVY}
    summarise("join-heavy TPC-DS", [result for result in results if result["query"] in heavy])
    for prefix in ["tpch", "tpcds", "monomers"]:
        summarise(prefix, [result for result in results if result["query"].startswith(prefix)])
    row("tpcds q72", next(result["seconds"] for result in results if result["query"] == "tpcds q72"))
    for result in engine("planning"):
        row(*result.values())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
