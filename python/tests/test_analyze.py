import json
import subprocess
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import datafusion_ndv as ndv

COLUMNS = ["name", "type", "ndv", "low", "high", "nulls", "method", "rows_sampled"]
FRAMES = {
    "pyarrow": lambda table: table,
    "a reader": lambda table: table.to_reader(max_chunksize=7),
    "pandas": lambda table: table.to_pandas(),
    "Polars": pl.from_arrow,
    "categories": lambda table: pl.from_arrow(table).with_columns(pl.col("country").cast(pl.Categorical)),
    "DuckDB": duckdb.from_arrow,
}


def counts(result):
    return {row["name"]: row["ndv"] for row in pa.table(result).to_pylist()}


def command(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "datafusion_ndv", *arguments], capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("library", FRAMES)
def test_a_frame_of_any_library(library, events):
    result = pa.table(ndv.analyze(FRAMES[library](events)))
    assert result.column_names == COLUMNS
    assert result.select(["name", "ndv", "nulls"]).to_pydict() == {
        "name": ["user", "country"],
        "ndv": [500, 2],
        "nulls": [0, 1000],
    }


def test_a_frame_with_no_rows(events):
    assert counts(ndv.analyze(events.slice(0, 0))) == {"user": 0, "country": 0}


def test_a_file_a_folder_a_glob_and_a_list(events, tmp_path):
    files = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    pq.write_table(events.slice(0, 100), files[0])
    pq.write_table(events.slice(100), files[1])
    assert counts(ndv.analyze(files[0], "user")) == {"user": 100}
    for source in [tmp_path, f"{tmp_path}/*.parquet", files]:
        assert counts(ndv.analyze(source, ["user"])) == {"user": 500}


def test_a_sample_is_the_commands(large_file):
    (ours,) = pa.table(ndv.analyze(large_file, seed=3, sample_rows=1e5)).to_pylist()
    printed = command("analyze", large_file, "--seed", "3", "--sample-rows", "100000", "--format", "json")
    (theirs,) = json.loads(printed.stdout)["columns"]
    assert ours == {column: theirs[column] for column in COLUMNS}
    assert ours["rows_sampled"] < 3_000_000
    assert ours["ndv"] == pytest.approx(100_000, rel=0.1)
    assert counts(ndv.analyze(large_file, max_error=0)) == {"key": 100_000}


def test_groups_come_first_and_keep_clear_of_our_names(events):
    frame = events.rename_columns(["user", "name"])
    rows = pl.DataFrame(ndv.analyze(frame, "user", by="name")).sort("name_key")
    assert rows.columns == ["name_key", *COLUMNS]
    assert rows.select("name_key", "name", "ndv").rows() == [(key, "user", 500) for key in [None, "de", "fr"]]


def test_options_for_text(tmp_path):
    path = tmp_path / "prices.txt"
    path.write_text("code|price\n01|gone\n1|lost\n1|2\n")
    assert counts(ndv.analyze(path, delimiter="|", null=["gone", "lost"], text=["code"])) == {"code": 2, "price": 1}
    assert counts(ndv.analyze(path, delimiter="|", text=True, header=False)) == {"column_1": 3, "column_2": 4}


def test_errors_are_pythons_own(events, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.parquet: not found"):
        ndv.analyze(tmp_path / "absent.parquet")
    with pytest.raises(ValueError, match="nobody"):
        ndv.analyze(events, "nobody")
    with pytest.raises(ValueError, match="an analysis has no option colour"):
        ndv.analyze(events, colour="red")
    with pytest.raises(ValueError, match="max_error"):
        ndv.analyze(events, max_error=5)
    with pytest.raises(ValueError, match="options for text need a path"):
        ndv.analyze(events, delimiter=";")
    with pytest.raises(TypeError, match="a table is a path, or a data frame"):
        ndv.analyze({"a": [1]})


def test_a_warning_is_the_commands_and_names_the_callers_line(tmp_path):
    path = tmp_path / "ragged.csv"
    path.write_text("a,b\n" + "1,2\n" * 50 + "3\n" + "1,2\n" * 50)
    with pytest.warns(UserWarning) as caught:
        ndv.analyze(path)
    assert [f"warning: {warning.message}" for warning in caught] == command("analyze", path).stderr.splitlines()
    assert caught[0].filename == __file__


def test_the_command_fails_as_the_binary_does():
    failed = command("-c", "SELECT nothing")
    assert failed.returncode == 1
    assert failed.stderr.startswith("error: ")


def test_no_other_library_is_needed(large_file):
    blocked = "import sys; sys.modules.update(dict.fromkeys(['numpy', 'pyarrow', 'pandas', 'polars', 'duckdb']))"
    calls = f"print(ndv.analyze({str(large_file)!r}, exact=True), ndv.estimate([1, 2], 2).ndv, sep='|')"
    script = f"{blocked}; import datafusion_ndv as ndv; {calls}"
    table, estimate = subprocess.check_output([sys.executable, "-c", script], text=True).split("|")
    assert table.splitlines()[1].split()[:3] == ["key", "int64", "100000"]
    assert estimate == "2\n"


def test_a_result_goes_to_any_library(events):
    result = ndv.analyze(events)
    assert pd.DataFrame.from_arrow(result)["ndv"].tolist() == [500, 2]
    assert pl.DataFrame(result)["ndv"].to_list() == [500, 2]
    assert duckdb.sql("SELECT ndv FROM result").fetchall() == [(500,), (2,)]
