"""Queries that aggregating before joining speeds up, warm, beside the same without it, stock DataFusion and DuckDB.

    python benches/early_aggregation.py suites

The folder is from make_joins.py.
"""

import sys
import timeit
from pathlib import Path

import duckdb
from measure import row
from statements import STOCK, declarations, seconds_of, tables_of

TPCH = {
    "Two tables, many to many": "SELECT count(*) FROM lineitem JOIN partsupp ON l_suppkey = ps_suppkey",
    "Three tables, by name": "SELECT s_name, count(*) FROM lineitem JOIN partsupp ON l_suppkey = ps_suppkey "
    "JOIN supplier ON s_suppkey = l_suppkey GROUP BY s_name",
    "By a dimension's text": "SELECT s_name, s_address, sum(l_extendedprice * (1 - l_discount)), count(*) "
    "FROM lineitem JOIN supplier ON s_suppkey = l_suppkey GROUP BY s_name, s_address",
}


def compare(name: str, folder: Path, sql: str) -> None:
    tables, db = tables_of(folder, sql), duckdb.connect()
    for table in tables:
        db.execute(f"create view {table.stem} as from '{table}'")
    analysed = [*declarations(folder, sql), *(f"ANALYZE {table.stem}" for table in tables)]
    ours, without = (
        min(seconds_of(analysed + more, [sql] * 3)) for more in ([], ["SET ndv.early_aggregation = false"])
    )
    stock = min(seconds_of([*declarations(folder, sql), STOCK], [sql] * 2))
    peer = min(timeit.repeat(lambda: db.execute(sql).to_arrow_table(), number=1, repeat=2))
    row(name, ours, without, without / ours, stock, peer)


def main(suites: Path) -> None:
    row("", "Ours", "Without", "Gain", "Stock", "DuckDB")
    for name, sql in TPCH.items():
        compare(name, suites / "tpch", sql)
    for suite, query in [("tpcds", "q22"), ("tpch", "q13")]:
        compare(f"{suite} {query}", suites / suite, (suites / suite / f"{query}.sql").read_text())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
