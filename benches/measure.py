"""What the benchmark scripts share: running our programs, timing them, and printing tables."""

import json
import math
import os
import statistics
import subprocess
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
NDV = os.environ.get("NDV", str(ROOT / "target/release/ndv"))
# A build of benches/engine to run, in place of making one.
ENGINE = os.environ.get("NDV_ENGINE")


@dataclass
class Timed:
    seconds: float
    megabytes: float
    output: str


def timed(command: Sequence[str | Path], runs: int = 1) -> Timed:
    """The median time and the largest peak memory of a whole process."""
    results = []
    for _ in range(runs):
        started = time.perf_counter()
        # A child of this process would count our own memory in its peak.
        run = subprocess.run(["/usr/bin/time", "-f", "%M", *command], capture_output=True, text=True, check=True)
        results.append(Timed(time.perf_counter() - started, int(run.stderr.split()[-1]) / 1000, run.stdout))
    seconds = statistics.median(result.seconds for result in results)
    return Timed(seconds, max(result.megabytes for result in results), results[-1].output)


def engine(*arguments: str | Path) -> list[dict[str, Any]]:
    """The JSON lines of one of the benchmarks in benches/engine."""
    program = [ENGINE] if ENGINE else ["cargo", "bench", "-q", "--bench", "engine", "--"]
    command = [*program, *map(str, arguments)]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def geometric_mean(numbers: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, numbers)))


def ratio_error(estimate: float, truth: float) -> float:
    ratio = max(estimate, 1) / max(truth, 1)
    return max(ratio, 1 / ratio)


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
