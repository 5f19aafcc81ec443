"""Tables: analysing one, and SQL over many."""

import os
from collections.abc import Iterable, Sequence
from typing import Protocol

from . import _native
from ._result import Result


class Frame(Protocol):
    """A table of pyarrow, pandas, Polars, DuckDB, or any library that speaks the Arrow PyCapsule interface."""

    def __arrow_c_stream__(self) -> object: ...


Path = str | os.PathLike[str]
Value = str | float | bool | os.PathLike[str]


def native_source(source: Path | Sequence[Path] | Frame) -> _native.Rows | list[str]:
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    if hasattr(type(source), "__arrow_c_stream__"):
        return _native.Rows(source)
    if isinstance(source, list | tuple) and all(isinstance(path, str | os.PathLike) for path in source):
        return [os.fspath(path) for path in source]
    raise TypeError(f"a table is a path, or a data frame with __arrow_c_stream__; got {type(source).__name__}")


def as_list(names: str | Iterable[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def as_text(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    # A count is often written as 1e6.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def as_flags(name: str, value: Value | Iterable[str] | None) -> list[tuple[str, str]]:
    if value is None or (name == "text" and value is False):
        return []
    if name == "text" and value is True:
        return [(name, "")]
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [(name, as_text(value))]
    return [(name, item) for item in value] if name == "null" else [(name, ",".join(value))]


def analyze(
    source: Path | Sequence[Path] | Frame,
    columns: str | Iterable[str] | None = None,
    *,
    by: str | Iterable[str] | None = None,
    max_error: float | None = None,
    **options: Value | Iterable[str] | None,
) -> Result:
    """Estimates the distinct values of a table's `columns`, or of all, with a row for each.

    `source` is a file, folder, glob, URL or Delta table, a list of them, or a data frame. With `by`, each group of rows
    is analysed apart. With `max_error=0.05`, it reads on until the interval is within 5% of the estimate. `options` are
    the other flags of `ndv analyze`, such as `exact=True` or `delimiter=";"`.
    """
    flags = [flag for name, value in {"max_error": max_error, **options}.items() for flag in as_flags(name, value)]
    return Result(_native.analyze(native_source(source), as_list(columns), as_list(by), flags))


class Session:
    """Tables, settings and statistics that last from one statement to the next. `connect` makes one."""

    def __init__(self) -> None:
        self._native = _native.Session()

    def register(self, name: str, source: Path | Frame) -> None:
        """Names a file, folder, glob, URL, Delta table or data frame, in place of any table of that name."""
        self._native.register(name, native_source(source))

    def sql(self, statements: str) -> Result:
        """Runs one statement or several, and returns all rows of the last."""
        return Result(self._native.sql(statements))


def connect(**settings: Value | None) -> Session:
    """A new session. `seed=7` sets `ndv.seed`, and a name with a dot in it is taken whole."""
    session = Session()
    for name, value in settings.items():
        if not all(word.isidentifier() for word in name.split(".")):
            raise ValueError(f"{name!r} is not the name of a setting")
        if value is not None:
            quoted = as_text(value).replace("'", "''")
            session.sql(f"SET {name if '.' in name else 'ndv.' + name} = '{quoted}'")
    return session
