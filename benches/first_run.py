"""Each query's first run, in a new process with nothing analysed, beside stock DataFusion's.

    python benches/first_run.py suites/monomers suites/tpch suites/tpcds [--runs 5] [--slow] [--only q03,q05]

The folders are from make_joins.py, make_monomers.py and tables.py. With `--slow` a request takes 30 ms.
"""

import argparse
import contextlib
import random
import statistics
from pathlib import Path

from measure import geometric_mean, row
from slow_store import serving
from statements import STOCK, declarations, seconds_of

LOOK_UPS = {
    "an order's customer": "SELECT c_name, o_totalprice FROM orders JOIN customer ON c_custkey = o_custkey "
    "WHERE o_orderkey = {}",
    "an order's parts": "SELECT p_name, l_quantity FROM orders JOIN lineitem ON l_orderkey = o_orderkey "
    "JOIN part ON p_partkey = l_partkey WHERE o_orderkey = {}",
    "a customer's nation": "SELECT c_name, n_name, r_name FROM customer JOIN nation ON n_nationkey = c_nationkey "
    "JOIN region ON r_regionkey = n_regionkey WHERE c_custkey = {}",
}


def compare(set_up: list[str], sql: str, runs: int) -> tuple[float, float]:
    """The median seconds of stock and of ours. They take turns, so that a slow moment falls on both."""
    stock: list[float] = []
    ours: list[float] = []
    for _ in range(runs):
        stock += seconds_of([*set_up, STOCK], [sql]) if sum(stock) < 3 else []
        ours += seconds_of(set_up, [sql]) if sum(ours) < 3 else []
    return statistics.median(stock), statistics.median(ours)


def suite(folder: Path, only: list[str], runs: int, url: str | None) -> None:
    speeds = {}
    for file in sorted(path for path in folder.glob("*.sql") if not only or path.stem in only):
        sql = file.read_text()
        stock, ours = compare(declarations(folder, sql, url), sql, runs)
        speeds[file.stem] = stock / ours
        row(folder.name, file.stem, stock, ours, stock / ours)
    slow = {query: round(1 / speed, 2) for query, speed in speeds.items() if speed < 1 / 1.3}
    row(folder.name, "speed against stock", geometric_mean(speeds.values()), "over 1.3 times its time", slow)


def look_ups(tpch: Path, runs: int) -> None:
    row("A new literal each time", "speed in a new process", "speed in one process")
    for name, template in LOOK_UPS.items():
        queries = [template.format(32 * key + 1) for key in random.Random(1).sample(range(4000), 40)]
        set_up = declarations(tpch, template)
        stock, ours = compare(set_up, queries[0], 3 * runs)
        totals = [[sum(seconds_of(set_up + more, queries)) for more in ([STOCK], [])] for _ in range(runs)]
        row(name, stock / ours, statistics.median(stock / ours for stock, ours in totals))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", type=lambda names: names.split(","), default=[])
    parser.add_argument("--slow", action="store_true")
    arguments = parser.parse_args()
    for folder in map(Path.resolve, arguments.folders):
        with serving(folder) if arguments.slow else contextlib.nullcontext() as store:
            suite(folder, arguments.only, arguments.runs, store.url if store else None)
            if folder.name == "tpch" and not arguments.only and not store:
                look_ups(folder, arguments.runs)


if __name__ == "__main__":
    main()
