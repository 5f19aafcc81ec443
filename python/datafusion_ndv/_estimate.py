"""Estimates from a sample that the caller has taken."""

import math
import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, overload

from . import _native

# How many values were seen how often: {1: 880, 2: 51} is 880 values once, and 51 twice.
Profile = Mapping[int, int]


class Estimate(NamedTuple):
    """A number of distinct non-null values, and its 90% interval if the model gives one."""

    ndv: int
    low: int | None
    high: int | None


def whole(name: str, number: Any) -> int:
    count = int(number) if isinstance(number, float) and number.is_integer() else operator.index(number)
    if not 0 <= count < 2**64:
        raise ValueError(f"{name} must be at least 0 and below 2**64, got {number}")
    return count


def native_profile(profile: Profile) -> dict[int, int]:
    return {whole("a profile's key", times): whole("a count", values) for times, values in profile.items()}


def native_values(sample: Any, rows: int) -> tuple[object, int]:
    """Numbers are passed on as they are, as their range tells the model something. Other values are counted here."""
    if isinstance(sample, str | bytes) or len(getattr(sample, "shape", (0,))) != 1:
        raise TypeError("a sample is one column's values, such as a list, an array or a series")
    if hasattr(sample, "isna"):
        # pandas has several kinds of missing value, and needs pyarrow to hand over an array.
        values = [
            None if is_missing else value for value, is_missing in zip(sample.tolist(), sample.isna(), strict=True)
        ]
    elif hasattr(sample, "__arrow_c_array__") or hasattr(sample, "__arrow_c_stream__"):
        return sample, rows
    else:
        values = list(sample.tolist() if hasattr(sample, "tolist") else sample)
    present = [value for value in values if value is not None]
    are_integers = all(type(value) is int and -(2**63) <= value < 2**63 for value in present)
    if are_integers or all(isinstance(value, float) for value in present):
        return values, rows
    if len(values) > rows:
        raise ValueError(f"the sample holds {len(values)} rows, more than the column's {rows}")
    # NaN differs from itself, and is one value.
    counts = Counter(None if isinstance(value, float) and math.isnan(value) else value for value in present)
    return dict(Counter(counts.values())), rows - rows * (len(values) - len(present)) // len(values)


@overload
def estimate(  # type: ignore[overload-overlap]
    sample: Sequence[Profile], rows: int | Sequence[int], *, model: str = ..., backend: str = ...
) -> list[Estimate]: ...
@overload
def estimate(sample: Profile | Iterable[Any], rows: int, *, model: str = ..., backend: str = ...) -> Estimate: ...
def estimate(sample: Any, rows: Any, *, model: str = "auto", backend: str = "auto") -> Estimate | list[Estimate]:
    """The distinct values of a column of `rows` rows, from a uniform sample of them.

    `sample` is the sampled values, or their profile: `{1: 880, 2: 51}` says that 880 values were seen once and 51
    twice. A profile has no nulls, so its `rows` must leave them out. A list of profiles is scored as one batch, with
    one number of `rows` for all or a list of them.
    """
    if isinstance(sample, Mapping):
        return score([(native_profile(sample), whole("rows", rows))], model, backend)[0]
    if not (isinstance(sample, list | tuple) and sample and all(isinstance(item, Mapping) for item in sample)):
        return score([native_values(sample, whole("rows", rows))], model, backend)[0]
    sizes = [whole("rows", size) for size in (rows if isinstance(rows, Iterable) else [rows] * len(sample))]
    if len(sizes) != len(sample):
        raise ValueError(f"there are {len(sample)} profiles and {len(sizes)} numbers of rows")
    return score(list(zip(map(native_profile, sample), sizes, strict=True)), model, backend)


def score(samples: Sequence[tuple[object, int]], model: str, backend: str) -> list[Estimate]:
    return [Estimate(*interval) for interval in _native.estimate(samples, str(model), backend)]
