"""Joins that mislead a planner which knows only NDVs: our order, sampling included, beside the written one.

python benches/hard_joins.py WORK_DIR
"""

import sys
from pathlib import Path

import duckdb
from measure import NDV, row, timed

# Guests are customer 0.
CUSTOMER = "if(hash(i) % 50 = 0, 0, 1 + hash(-i) % 1000000)::bigint as customer"
TABLES = {
    "orders": f"select i as id, {CUSTOMER} from range(3000000) t(i)",
    "tickets": f"select i as id, {CUSTOMER} from range(5000000, 5300000) t(i)",
    "customers": "select i as id, if(i = 0, 'guest', 'member') as kind from range(1000001) t(i)",
    # Scattered keys, of which these two share one in a hundred.
    "visits": "select hash(i % 100000) as visitor, i % 1000 as page from range(3000000) t(i)",
    "signups": "select hash(99000 + i % 100000) as visitor from range(1000000) t(i)",
    "links": "select i % 1000 as page from range(8000) t(i)",
    "documents": "select i as id, repeat(md5(i::varchar), 60) as body from range(400000) t(i)",
    "reads": "select i as id, (hash(i) % 400000)::bigint as document from range(1000000) t(i)",
}
QUERIES = {
    "placeholder keys": "select count(*) from customers c join tickets t on t.customer = c.id"
    " join orders o on o.customer = c.id where kind <> 'guest'",
    "nearly disjoint keys": "select count(*) from signups join visits using (visitor) join links using (page)",
    "wide rows": "select max(body) from reads r join documents d on r.document = d.id join orders o on o.id = r.id",
}


def main(work: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    setup = ""
    for name, query in TABLES.items():
        duckdb.sql(f"copy ({query}) to '{work / name}.parquet'")
        setup += f"create external table {name} stored as parquet location '{work / name}.parquet';"
    row("", "ours", "as written", "our memory", "as written")
    for name, query in QUERIES.items():
        ours, written = (
            timed([NDV, "-q", "-c", f"{setup} set ndv.join_reordering = {reorders}; {query}"], runs=5)
            for reorders in ("true", "false")
        )
        assert ours.output == written.output, name
        row(name, ours.seconds, written.seconds, f"{ours.megabytes:.0f} MB", f"{written.megabytes:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
