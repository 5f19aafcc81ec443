import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import datafusion_ndv as ndv

ENDLESS = "SELECT count(*) FROM range(1000000000000) WHERE value % 7 = 1"
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs signals, a pty or fork")


def values(result):
    return pa.table(result).column(0).to_pylist()


def test_files_and_frames_join(events, tmp_path):
    pq.write_table(events, tmp_path / "events.parquet")
    session = ndv.connect()
    session.register("events", tmp_path / "events.parquet")
    session.register("users", pd.DataFrame({"user": range(10), "country": ["de", "fr"] * 5}))
    session.register("countries", pl.DataFrame({"country": ["de"]}))
    join = "SELECT count(*) FROM events JOIN users USING (user) JOIN countries ON countries.country = users.country"
    assert values(session.sql(join)) == [30]
    assert "estimated_rows" in "".join(pa.table(session.sql(f"EXPLAIN FORMAT indent {join}"))["plan"].to_pylist())
    assert values(session.sql(f"SELECT approx_ndv_sampled(user) FROM '{tmp_path}/*.parquet'")) == [500]


def test_a_name_can_be_given_again_and_its_statistics_go(events):
    session = ndv.connect()
    session.register("events", events)
    assert pa.table(session.sql("ANALYZE events; SHOW STATS FOR events"))["ndv"].to_pylist() == [500, 2]
    session.register("events", events.slice(0, 10))
    assert len(session.sql("SHOW STATS FOR events")) == 0
    with pytest.raises(FileNotFoundError, match="absent.parquet: not found"):
        session.register("events", "absent.parquet")
    assert values(session.sql("SELECT count(*) FROM events")) == [10]


def test_every_statement_of_a_script_runs():
    script = (
        "CREATE TABLE t (a TEXT); INSERT INTO t VALUES ('x;'); INSERT INTO t VALUES ('y'); SELECT a FROM t ORDER BY a;"
    )
    assert values(ndv.connect().sql(script)) == ["x;", "y"]


def test_rows_pass_through_without_a_copy(events):
    session = ndv.connect()
    session.register("events", events)
    returned = pa.table(session.sql("SELECT user FROM events"))["user"].chunk(0)
    assert returned.buffers()[1].address == events["user"].chunk(0).buffers()[1].address


def test_no_rows_keep_their_schema():
    assert pa.table(ndv.connect().sql("SELECT 1 AS a WHERE false")).schema.types == [pa.int64()]


def test_settings():
    session = ndv.connect(seed=7, join_reordering=False, max_error=None, **{"datafusion.execution.batch_size": 5})
    shown = ["ndv.seed", "ndv.join_reordering", "datafusion.execution.batch_size"]
    assert [pa.table(session.sql(f"SHOW {name}"))["value"][0].as_py() for name in shown] == ["7", "false", "5"]
    with pytest.raises(ValueError, match="colour"):
        ndv.connect(colour="red")
    with pytest.raises(ValueError, match="not the name of a setting"):
        ndv.connect(**{"seed = 1; SELECT": 1})


def test_errors_are_pythons_own():
    session = ndv.connect(**{"datafusion.runtime.memory_limit": "1M"})
    for sql, error, message in [
        ("SELEC 1", ValueError, "SELEC"),
        (" -- nothing", ValueError, "no statement"),
        ("SELECT * FROM absent", ValueError, "absent"),
        ("SELECT array_agg(value) FROM range(10000000)", MemoryError, "Resources exhausted"),
        ("SELECT * FROM 'ftp://ann:secret@127.0.0.1/a.csv'", ValueError, "^(?!.*secret).*password"),
    ]:
        with pytest.raises(error, match=message):
            session.sql(sql)


def test_names_and_values_are_shown_as_text():
    result = ndv.connect().sql("""SELECT '<b>' || chr(27) AS "<i>", 12 AS n, NULL AS "世界" """)
    assert repr(result).splitlines() == ["<i>       n  世界", "<b>\\x1b  12  NULL"]
    assert "<th>&lt;i&gt;</th>" in result._repr_html_()
    assert "<td>&lt;b&gt;\\x1b</td>" in result._repr_html_()
    assert repr(ndv.connect().sql("SELECT * FROM range(5000)")).endswith("99\n100 of 5,000 rows")


@posix_only
def test_ctrl_c_cancels_the_work_and_keeps_the_session():
    session = ndv.connect()
    # A process that was started in the background ignores the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer's thread could not run if the call held the GIL.
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        session.sql(ENDLESS)
    assert values(session.sql("SELECT 1")) == [1]
    time.sleep(1)
    before = time.process_time()
    time.sleep(1)
    assert time.process_time() - before < 0.3


@posix_only
def test_long_work_shows_progress_on_a_terminal():
    ours, theirs = os.openpty()
    script = f"import datafusion_ndv as ndv; ndv.connect().sql({ENDLESS!r})"
    child = subprocess.Popen([sys.executable, "-c", script], stderr=theirs, env={**os.environ, "TERM": "xterm"})
    os.close(theirs)
    try:
        assert b"running" in os.read(ours, 1000)
    finally:
        child.kill()
        child.wait()
        os.close(ours)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_refused_rather_than_left_waiting():
    ndv.connect()
    if (child := os.fork()) == 0:
        try:
            ndv.connect()
        except RuntimeError as error:
            os._exit(0 if "spawn" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
