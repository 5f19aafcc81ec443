"""Timing SQL statements in a new `ndv` process, over a folder's Parquet or Delta tables."""

import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from measure import NDV

# With this setting the plan is stock DataFusion's.
STOCK = "SET ndv.join_reordering = false"
# A process is stopped after this many seconds, and counts as having taken them.
TIME_LIMIT = 20.0


def tables_of(folder: Path, sql: str) -> list[Path]:
    words = set(re.findall(r"\w+", sql.lower()))
    return sorted(path for path in folder.iterdir() if path.suffix in (".parquet", ".delta") and path.stem in words)


def declarations(folder: Path, sql: str, url: str | None = None) -> list[str]:
    return [
        f"CREATE EXTERNAL TABLE {path.stem} STORED AS {path.suffix[1:]} LOCATION '{url or folder}/{path.name}'"
        for path in tables_of(folder, sql)
    ]


def seconds_of(set_up: Sequence[str], statements: Sequence[str]) -> list[float]:
    """What each of `statements` takes, planning included."""
    arguments = [word for statement in [*set_up, *statements] for word in ("-c", statement)]
    try:
        run = subprocess.run([NDV, "--format", "csv", *arguments], capture_output=True, check=True, timeout=TIME_LIMIT)
    except subprocess.TimeoutExpired:
        return [TIME_LIMIT] * len(statements)
    times = re.findall(rb"^Elapsed (\S+) seconds", run.stdout, re.MULTILINE)
    return [max(float(time), 0.0005) for time in times[-len(statements) :]]
