"""The error of estimated join sizes on real tables, beside PostgreSQL's and DuckDB's.

    python benches/join_estimates.py TABLES_DIR [--queries 240] [--seed 1]

TABLES_DIR is from make_tables.py. It needs Debian's `postgresql`, of which it starts a private server.
"""

import argparse
import json
import os
import random
import re
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
from measure import NDV, geometric_mean, ratio_error, row

# Each table's file, and the columns that filters use.
TABLES = {
    "sales": ("retail_transactions", ["quantity", "sales_value", "week", "retail_disc", "store_id"]),
    "products": ("retail_products", ["department", "brand", "product_category", "manufacturer_id"]),
    "coupons": ("retail_coupons", ["campaign_id"]),
    "promotions": ("retail_promotions", ["display_location", "mailer_location", "week"]),
    "batting": ("lahman_batting", ["yearID", "HR", "G", "lgID", "teamID"]),
    "fielding": ("lahman_fielding", ["yearID", "POS", "E", "G"]),
    "flights": ("nyc_flights", ["month", "carrier", "origin", "dep_delay", "distance", "hour"]),
}
# Two tables, and the columns of both that join them.
EDGES = [
    ("sales", "products", ["product_id"]),
    ("sales", "coupons", ["product_id"]),
    ("products", "coupons", ["product_id"]),
    ("promotions", "products", ["product_id"]),
    ("sales", "promotions", ["product_id", "store_id", "week"]),
    ("sales", "sales", ["basket_id"]),
    ("sales", "sales", ["household_id"]),
    ("products", "products", ["manufacturer_id"]),
    ("coupons", "coupons", ["coupon_upc"]),
    ("batting", "fielding", ["playerID"]),
    ("batting", "fielding", ["playerID", "yearID"]),
    ("batting", "fielding", ["teamID", "yearID"]),
    ("batting", "batting", ["playerID"]),
    ("fielding", "fielding", ["playerID"]),
    ("flights", "flights", ["tailnum"]),
    ("flights", "flights", ["tailnum", "month", "day"]),
    ("flights", "flights", ["flight", "carrier"]),
]
# For a condition between the two sides of a join of two tables.
COMPARED = {"batting": "yearID", "fielding": "yearID", "flights": "dep_time"}


@dataclass
class Relation:
    table: str
    name: str
    filters: list[str]
    keys: list[str] = field(default_factory=list)
    children: list["Relation"] = field(default_factory=list)

    def all(self) -> list["Relation"]:
        return [self, *(relation for child in self.children for relation in child.all())]

    def conditions(self) -> list[str]:
        keys = [f"{self.name}.{key} = {child.name}.{key}" for child in self.children for key in child.keys]
        return self.filters + keys + [condition for child in self.children for condition in child.conditions()]

    def weights(self) -> str:
        """The rows of this subtree's join for each of its keys, which is far cheaper than the join."""
        own = [f"{self.name}.{key}" for key in self.keys]
        weight = " * ".join(["1::double", *(f"{child.name}.weight" for child in self.children)])
        joins = "".join(
            f" join ({child.weights()}) {child.name} on "
            + " and ".join(f"{self.name}.{key} = {child.name}.{key}" for key in child.keys)
            for child in self.children
        )
        select = ", ".join([*own, f"sum({weight}) as weight"])
        where = " and ".join(["true", *self.filters])
        return f"select {select} from {self.table} {self.name}{joins} where {where} group by all"


def draw_filters(db: duckdb.DuckDBPyConnection, draw: random.Random, table: str, name: str) -> list[str]:
    filters = []
    for column in draw.sample(TABLES[table][1], min(draw.choice([0, 1, 1, 2]), len(TABLES[table][1]))):
        place = draw.randrange(90_000) * (db.sql(f"select count(*) from {table}").fetchall()[0][0] // 90_000)
        value = db.sql(f"select {column} from {table} where rowid = {place}").fetchall()[0][0]
        if isinstance(value, str):
            filters.append(f"{name}.{column} = '{value.replace(chr(39), 2 * chr(39))}'")
        elif value is not None:
            filters.append(f"{name}.{column} {draw.choice(['<=', '>='])} {value}")
    return filters


def draw_query(db: duckdb.DuckDBPyConnection, draw: random.Random) -> tuple[str, float]:
    """A tree of two to five tables, and its true rows."""
    first = draw.choice(list(TABLES))
    root = Relation(first, "t0", draw_filters(db, draw, first, "t0"))
    for number in range(1, draw.choice([2, 2, 3, 3, 4, 5])):
        parent = draw.choice(root.all())
        a, b, keys = draw.choice([edge for edge in EDGES if parent.table in edge[:2]])
        table, name = b if a == parent.table else a, f"t{number}"
        parent.children.append(Relation(table, name, draw_filters(db, draw, table, name), keys))
    tables = ", ".join(f"{relation.table} {relation.name}" for relation in root.all())
    query = f"select 1 from {tables} where {' and '.join(root.conditions())}"
    if len(root.all()) == 2 and first in COMPARED and draw.random() < 0.5:
        query += f" and t0.{COMPARED[first]} {draw.choice(['<', '>='])} t1.{COMPARED[first]}"
        return query, db.sql(f"select count(*) from ({query})").fetchall()[0][0]
    return query, db.sql(root.weights()).fetchall()[0][0] or 0


def columns(table: str) -> list[str]:
    keys = [key for *ends, keys in EDGES if table in ends for key in keys]
    return sorted({*TABLES[table][1], *keys, *([COMPARED[table]] if table in COMPARED else [])})


def ours(tables: Path, queries: list[str], is_analysed: bool) -> list[float]:
    script = []
    for table, (file, _) in TABLES.items():
        names = ", ".join(f'"{column}" as {column}' for column in columns(table))
        script.append(f"create view {table} as select {names} from '{tables / file}.parquet';")
        script += [f"analyze '{tables / file}.parquet';"] if is_analysed else []
    script += [f"explain format indent {query};" for query in queries]
    command = [NDV, "-q", "--format", "nd-json"]
    output = subprocess.run(command, input="\n".join(script), stdout=subprocess.PIPE, text=True, check=True).stdout
    plans = [line for line in output.splitlines() if "physical_plan" in line]
    return [float(re.findall(r"estimated_rows=(\d+)", plan)[0]) for plan in plans]


def of_duckdb(db: duckdb.DuckDBPyConnection, query: str) -> float:
    plan = db.sql(f"explain (format json) {query}").fetchall()[0][1]
    return float(next(iter(re.findall(r'"Estimated Cardinality": "(\d+)"', plan)), 0))


@contextmanager
def postgres() -> Iterator[tuple[Path, list[str]]]:
    """A folder that a private server can read, and a command that talks to it."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    with tempfile.TemporaryDirectory() as folder:
        user = ["runuser", "-u", "postgres", "--"] if os.getuid() == 0 else []
        if user:
            shutil.chown(folder, "postgres")
        data = f"{folder}/data"
        subprocess.run([*user, programs / "initdb", "-A", "trust", data], check=True, capture_output=True, cwd=folder)
        control = [*user, str(programs / "pg_ctl"), "-D", data, "-l", f"{folder}/log", "-w"]
        options = f"-k {folder} -c listen_addresses= -c fsync=off -c max_parallel_workers_per_gather=0"
        subprocess.run([*control, "-o", options, "start"], check=True, capture_output=True, cwd=folder)
        try:
            yield (
                Path(folder),
                [*user, str(programs / "psql"), "-qAt", "-v", "ON_ERROR_STOP=1", "-h", folder, "postgres"],
            )
        finally:
            subprocess.run([*control, "-m", "immediate", "stop"], check=True, capture_output=True, cwd=folder)


def of_postgres(db: duckdb.DuckDBPyConnection, queries: list[str]) -> list[float]:
    with postgres() as (folder, psql):
        script = []
        for table in TABLES:
            db.sql(f"copy {table} to '{folder / table}.csv'")
            types = ", ".join(f"{name} {kind}" for name, kind, *_ in db.sql(f"describe {table}").fetchall())
            script.append(f"create unlogged table {table} ({types.replace('DOUBLE', 'float8')});")
            script.append(f"copy {table} from '{folder / table}.csv' csv header; analyze {table};")
        script += [f"explain (format json) {query}; select '---';" for query in queries]
        output = subprocess.run(
            psql, input="\n".join(script), stdout=subprocess.PIPE, text=True, check=True, cwd=folder
        )
    return [float(json.loads(plan)[0]["Plan"]["Plan Rows"]) for plan in output.stdout.split("---")[:-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path)
    parser.add_argument("--queries", type=int, default=240)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="a file for each query's figures, as JSON")
    arguments = parser.parse_args()
    db, draw = duckdb.connect(), random.Random(arguments.seed)
    for table, (file, _) in TABLES.items():
        db.sql(f"create table {table} as select {', '.join(columns(table))} from '{arguments.tables / file}.parquet'")
    truths: dict[str, float] = {}
    while len(truths) < arguments.queries:
        query, rows = draw_query(db, draw)
        truths |= {query: rows} if rows > 0 else {}
    queries = list(truths)
    estimates = {
        "datafusion-ndv, analysed": ours(arguments.tables, queries, is_analysed=True),
        "datafusion-ndv, first run": [ours(arguments.tables, [query], is_analysed=False)[0] for query in queries],
        "PostgreSQL": of_postgres(db, queries),
        "DuckDB": [of_duckdb(db, query) for query in queries],
    }
    row(f"{len(queries)} joins", "Geometric mean error", "Median", "95th percentile", "Worst")
    for name, rows_of_each in estimates.items():
        errors = list(map(ratio_error, rows_of_each, truths.values()))
        row(
            name, geometric_mean(errors), statistics.median(errors), statistics.quantiles(errors, n=20)[-1], max(errors)
        )
    if arguments.out:
        arguments.out.write_text(json.dumps({"truths": truths, "estimates": estimates}))


if __name__ == "__main__":
    main()
