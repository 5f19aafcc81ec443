"""The speed and error of sampling, beside approx_distinct and DuckDB.

    python benches/sampling.py WORK_DIR TABLES_DIR

WORK_DIR gets about 5 GB of TPC-H data, and the plot time-against-error.svg. TABLES_DIR is from make_tables.py.
"""

import importlib.util
import json
import subprocess
import sys
import time
from pathlib import Path

import duckdb
from measure import NDV, Timed, engine, geometric_mean, ratio_error, row, timed
from plot import Point, time_against_error
from slow_store import serving


def generate(work: Path, name: str, kind: str, scale: str) -> Path:
    path = work / name / f"lineitem.{kind}"
    if not path.exists():
        tpchgen = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([tpchgen, kind, "-s", scale, "--tables", "lineitem", "--output-dir", path.parent], check=True)
    return path


def exact_counts(path: Path) -> dict[str, int]:
    """From DuckDB, and kept beside the table."""
    cache = path.with_name(f".{path.name}.json")
    if not cache.exists():
        counts = duckdb.sql(f"select count(distinct columns(*)) from '{path}'")
        cache.write_text(json.dumps(dict(zip(duckdb.sql(f"from '{path}'").columns, counts.fetchall()[0]))))
    return dict(json.loads(cache.read_text()))


def report(name: str, run: Timed, estimates: list[int], truth: dict[str, int], note: str = "") -> Point:
    errors = list(map(ratio_error, estimates, truth.values()))
    row(name, run.seconds, f"{run.megabytes:.0f} MB", geometric_mean(errors), max(errors), note)
    return Point(name, run.seconds, geometric_mean(errors), max(errors))


def analyze(name: str, path: Path | str, truth: dict[str, int]) -> None:
    run = timed([NDV, "analyze", str(path), "--format", "json"], runs=9)
    result = json.loads(run.output)
    share = result["bytes_read"] / result["bytes_total"]
    note = f"{result['bytes_read'] / 1e6:.0f} MB ({share:.1%}) in {result['requests']} requests"
    report(name, run, [column["ndv"] for column in result["columns"]], truth, note)


def select(path: Path, calls: list[str], runs: int, *set_up: str) -> tuple[Timed, list[int]]:
    run = timed([NDV, "-q", "--format", "nd-json", "-c", *set_up, f"select {', '.join(calls)} from '{path}'"], runs)
    return run, list(json.loads(run.output).values())


def compare(path: Path, truth: dict[str, int]) -> list[Point]:
    analyze("ndv analyze", path, truth)
    ours = report("approx_ndv_sampled", *select(path, [f"approx_ndv_sampled({name})" for name in truth], 9), truth)
    # approx_distinct takes no floats, which is what a CSV file's prices are read as.
    floats = {"l_quantity", "l_extendedprice", "l_discount", "l_tax"} if path.suffix == ".csv" else set()
    arguments = [f"cast({name} * 100 + 0.5 as bigint)" if name in floats else name for name in truth]
    stock = report("approx_distinct", *select(path, [f"approx_distinct({name})" for name in arguments], 1), truth)
    started = time.perf_counter()
    counts = duckdb.sql(f"select approx_count_distinct(columns(*)) from '{path}'").fetchall()[0]
    run = Timed(time.perf_counter() - started, float("nan"), "")
    return [ours, stock, report("DuckDB approx_count_distinct", run, list(counts), truth)]


def closer_counts(path: Path, truth: dict[str, int]) -> list[Point]:
    calls = [f"approx_ndv_sampled({name})" for name in truth]
    closer = report("ours, max_error = 0.05", *select(path, calls, 3, "set ndv.max_error = 0.05"), truth)
    # DataFusion is far faster at one exact count a statement than at many.
    runs, counts = zip(*(select(path, [f"count(distinct {name})"], 1) for name in truth), strict=True)
    in_all = Timed(sum(run.seconds for run in runs), max(run.megabytes for run in runs), "")
    return [closer, report("COUNT(DISTINCT)", in_all, [count for (count,) in counts], truth)]


def from_python(path: Path) -> None:
    """The package's call and the command take turns, each in a new process. The call's time includes the import."""
    script = (
        "import sys, time; t = time.time(); import datafusion_ndv as n; n.analyze(sys.argv[1]); print(time.time() - t)"
    )
    pairs = [(timed([sys.executable, "-c", script, path]), timed([NDV, "analyze", path])) for _ in range(15)]
    ratio = geometric_mean(float(call.output) / command.seconds for call, command in pairs)
    row("datafusion_ndv.analyze, against the command's time", ratio)


def corpus(tables: Path) -> None:
    errors, seconds = [], []
    for path in sorted(tables.glob("*.parquet")):
        run, truth = timed([NDV, "analyze", path, "--format", "json"]), exact_counts(path)
        seconds.append(run.seconds)
        errors += [
            (ratio_error(column["ndv"], truth[column["name"]]), column["name"])
            for column in json.loads(run.output)["columns"]
        ]
    row(
        f"{len(errors)} columns",
        f"slowest table {max(seconds):.2f} s",
        geometric_mean(error for error, _ in errors),
        max(errors),
    )


def main(work: Path, tables: Path) -> None:
    parquet, csv = generate(work, "sf10", "parquet", "10"), generate(work, "csv", "csv", "2.6")
    truth = exact_counts(parquet)
    row("", "seconds", "memory", "geometric mean error", "worst error", "read")
    time_against_error(compare(parquet, truth) + closer_counts(parquet, truth), work / "time-against-error.svg")
    if importlib.util.find_spec("datafusion_ndv"):
        from_python(parquet)
    (work / "ten").mkdir(exist_ok=True)
    for link in (work / "ten" / f"{copy}.parquet" for copy in range(10)):
        if not link.exists():
            link.hardlink_to(parquet)
    analyze("ten times over", work / "ten", truth)
    with serving(parquet) as store:
        analyze("30 ms a request", f"{store.url}/{parquet.name}", truth)
    row(f"CSV of {csv.stat().st_size / 1e9:.2f} GB")
    compare(csv, exact_counts(csv))
    corpus(tables)
    for result in engine("aggregate"):
        row(*result.values())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve())
