"""Judges `ndv analyze` on the tables that make_lakes.py writes.

python benches/lakes.py lakes [--seeds 5] [--max-error 0.05]
"""

import argparse
import json
import statistics
from pathlib import Path

from measure import NDV, geometric_mean, ratio_error, row, timed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--max-error", help="also times approx_distinct")
    arguments = parser.parse_args()
    flags = ["--max-error", arguments.max_error] if arguments.max_error else []
    errors: list[float] = []
    held: list[bool] = []
    shares: list[float] = []
    times: list[float] = []
    row("Table", "Writer", "True", "Estimate", "Low", "High", "Method", "Error", "Held", "Read", "Time")
    for description in sorted(path for folder in arguments.folders for path in folder.glob("*.json")):
        table, truth = description.with_suffix(""), json.loads(description.read_text())
        command = [NDV, "analyze", str(table), "--format", "json", *flags]
        runs = [timed([*command, "--seed", str(seed)]) for seed in range(arguments.seeds)]
        reports = [json.loads(run.output) for run in runs]
        columns = [report["columns"][0] for report in reports]
        errors += [ratio_error(column["ndv"], truth["ndv"]) for column in columns]
        held += [column["low"] <= truth["ndv"] <= column["high"] for column in columns]
        shares.append(statistics.fmean(report["bytes_read"] / report["bytes_total"] for report in reports))
        times.append(statistics.median(run.seconds for run in runs))
        if flags:
            times[-1] /= timed([NDV, "-c", f"SELECT approx_distinct(x) FROM '{table}/'"], runs=3).seconds
        first = [columns[0][field] for field in ("ndv", "low", "high", "method")]
        error, share_held = geometric_mean(errors[-len(runs) :]), statistics.fmean(held[-len(runs) :])
        row(table.name, truth["writer"], truth["ndv"], *first, error, share_held, shares[-1], times[-1])
    print(f"error: geometric mean {geometric_mean(errors):.3f}, worst {max(errors):.2f}")
    print(f"within 5%: {statistics.fmean(error <= 1.05 for error in errors):.0%}")
    print(f"coverage: {statistics.fmean(held):.0%}; median share of the bytes: {statistics.median(shares):.1%}")
    unit = "times approx_distinct's" if flags else "s"
    print(f"time: geometric mean {geometric_mean(times):.2f} {unit}, worst {max(times):.2f}")


if __name__ == "__main__":
    main()
