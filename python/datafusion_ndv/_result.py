"""The rows that a call returns, and how they are shown."""

import html
import unicodedata

from . import _native

MAX_ROWS_SHOWN = 100


def printable(text: str) -> str:
    """Names and values come from files, and must not move the cursor or reverse the text."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


class Result:
    """Rows in memory, for `pyarrow.table`, `polars.DataFrame`, `pandas.DataFrame.from_arrow` or a query in DuckDB."""

    def __init__(self, rows: _native.Rows) -> None:
        self._rows = rows

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.to_capsule(requested_schema)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[list[str]]:
        """The header, and then the first rows."""
        header: list[str | None] = [name for name, _ in self._rows.columns()]
        rows = [header, *self._rows.head(MAX_ROWS_SHOWN)]
        return [["NULL" if cell is None else printable(cell) for cell in row] for row in rows]

    def _footer(self) -> list[str]:
        return [f"{MAX_ROWS_SHOWN} of {len(self):,} rows"] if len(self) > MAX_ROWS_SHOWN else []

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(width, column)) for column in zip(*cells, strict=True)]

        def line(row: list[str]) -> str:
            padded = []
            for cell, whole, (_, is_number) in zip(row, widths, self._rows.columns(), strict=True):
                padding = " " * (whole - width(cell))
                padded.append(padding + cell if is_number else cell + padding)
            return "  ".join(padded).rstrip()

        return "\n".join([*map(line, cells), *self._footer()])

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self._cells()
        body = "".join(line(row, "td") for row in rows)
        # These classes keep a notebook from reading text between dollar signs as a formula.
        table = f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table>'
        return table + "".join(f"<p>{footer}</p>" for footer in self._footer())
