"""Tables that are not plain Parquet: a host's provider, Delta Lake, and a table that grows.

    python benches/tables.py WORK_DIR SUITES_DIR

WORK_DIR is as for sampling.py, and gets Delta copies of the tables. SUITES_DIR is from make_joins.py.
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake
from joins import JOIN_HEAVY, ratios
from measure import NDV, engine, geometric_mean, ratio_error, row, timed
from sampling import exact_counts, generate

FILES, FILE_ROWS = 5000, 1000


def as_delta(parquet: Path, delta: Path) -> Path:
    """Written anew by deltalake, in files of its own making."""
    if not DeltaTable.is_deltatable(str(delta)):
        file = pq.ParquetFile(parquet)
        write_deltalake(delta, pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches()))
    return delta


def aggregate(work: Path) -> None:
    lineitem, converted = generate(work, "sf10", "parquet", "10"), work / "converted"
    if not converted.exists():
        converted.mkdir()
        (converted / lineitem.name).hardlink_to(lineitem)
        convert_to_deltalake(converted)
    truth, rewritten = exact_counts(lineitem).values(), as_delta(lineitem, work / "rewritten")
    for parquet, delta in [(lineitem, converted), (rewritten, rewritten)]:
        row(delta.name, "seconds", "geometric mean error", "worst")
        for result in engine("provider", parquet, delta):
            errors = list(map(ratio_error, result["estimates"], truth))
            row(result["table"], result["seconds"], geometric_mean(errors), max(errors))


def joins(work: Path, tpcds: Path) -> None:
    folder, queries = work / "tpcds", [f"q{number:02}" for number in JOIN_HEAVY]
    for table in tpcds.glob("*.parquet"):
        as_delta(table, folder / f"{table.stem}.delta")
    for query in queries:
        shutil.copy(tpcds / f"{query}.sql", folder)
    results = engine("joins", folder)
    row("failed", [(result["query"], result["error"]) for result in results if "error" in result])
    results = [result for result in results if "error" not in result]
    row("not shown to give stock's rows", [result["query"] for result in results if not result["same_result"]])
    each = ratios(results, "seconds", "stock", "warm")
    others = [ratio for query, ratio in each.items() if query != "q72"]
    row("stock / warm", geometric_mean(each.values()), "without q72", geometric_mean(others), min(others))


def growth(work: Path) -> None:
    folder, random = work / "growing", np.random.default_rng(1)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number in range(FILES):
        ids = np.arange(FILE_ROWS) + number * FILE_ROWS
        rows = pa.table({"id": ids, "customer": random.integers(0, 100_000, FILE_ROWS)})
        pq.write_table(rows, folder / f"{number:04}.parquet")
    join = "EXPLAIN SELECT count(*) FROM t JOIN c ON customer = c.id JOIN t AS s ON s.id = t.id WHERE country = 1"
    statements = {
        "open": f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{folder}/'",
        "customers": "CREATE TABLE c AS SELECT value AS id, value % 50 AS country FROM range(100000)",
        "first join": join,
        "second join": join,
        "append": f"INSERT INTO t SELECT -value, value FROM range({10 * FILE_ROWS})",
        "join after the append": join,
        "statistics": "SELECT DISTINCT row_count, stale FROM ndv_stats('t')",
    }
    output = timed([NDV, "--format", "csv", "-c", ";".join(statements.values())]).output
    for name, seconds in zip(statements, re.findall(r"Elapsed (\S+) seconds", output), strict=True):
        row(name, f"{seconds} s")
    row(*re.findall(r"row_count,stale\n(.*)", output))


if __name__ == "__main__":
    work_folder, suites = (Path(argument).resolve() for argument in sys.argv[1:3])
    aggregate(work_folder)
    joins(work_folder, suites / "tpcds")
    growth(work_folder)
