"""The README's plot."""

from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import FuncFormatter


@dataclass
class Point:
    name: str
    seconds: float
    mean_error: float
    worst_error: float


def time_against_error(points: list[Point], path: Path) -> None:
    """A dot at each way's mean error, with a line up to its worst."""
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ndv", "font.family": "sans-serif"})
    figure, axes = plt.subplots(figsize=(8.5, 3.6), layout="constrained")
    for point in points:
        colour = "#0b6bcb" if point.name.startswith(("approx_ndv", "ours")) else "#555555"
        mean, worst = (100 * (error - 1) for error in (point.mean_error, point.worst_error))
        axes.plot([point.seconds] * 2, [mean, worst], color=colour, marker="_", linewidth=1)
        axes.plot(point.seconds, mean, "o", color=colour, clip_on=False)
        label = "\n".join([*point.name.split(" ", 1), f"{point.seconds:.2g} s"])
        axes.annotate(
            label, (point.seconds, worst), (0, 5), textcoords="offset points", ha="center", color=colour, size=9
        )
    axes.set_xscale("log")
    axes.margins(x=0.15, y=0.3)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g} s"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda percent, _: f"{percent:g}%"))
    axes.set(xlabel="Time for all 16 columns", ylabel="Error: mean (dot) and worst")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
