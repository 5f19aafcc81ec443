//! A field of a struct is read as a column of its own.

use crate::sql::{bounds, parquet_bytes, run, scattered, series, session, small_pages};
use crate::watched_store::WatchedStore;

#[tokio::test]
async fn a_field_reads_only_its_own_leaves() {
    let context = session(2000).await;
    let store = WatchedStore::register(&context);
    let columns = format!(
        "v % 2 AS k, CASE WHEN v % 10 > 0 THEN named_struct('tags', [v, v % 3], 'body', sha256(CAST(v AS VARCHAR)), \
         'visitor', {}, 'place', CASE WHEN v % 7 > 0 THEN named_struct('x', v, 'town', nullif(v % 50, 1)) END) END AS e",
        scattered(3000)
    );
    let bytes = parquet_bytes(&series(&columns, 20_000).await, small_pages(10_000));
    let size = bytes.len();
    store.add("t.parquet", bytes).await;
    run(&context, "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t.parquet'").await;
    assert_eq!(bounds(&context, "e.place.town", "t").await, (44.0, "dictionary".to_string()));
    for (field, rest) in [("e.visitor", ""), ("e.place.town", "WHERE e.visitor < 40"), ("e.place.town", "GROUP BY k")] {
        let exact = run(&context, &format!("SELECT count(DISTINCT {field}) FROM t {rest} ORDER BY 1")).await;
        store.take_traffic();
        let estimated = run(&context, &format!("SELECT approx_ndv_sampled({field}) FROM t {rest} ORDER BY 1")).await;
        assert!((store.take_traffic().1 as usize) < size / 4, "{field} {rest}");
        for (estimated, exact) in estimated.lines().zip(exact.lines()) {
            crate::sql::assert_near(estimated.parse().unwrap(), exact.parse().unwrap(), 1.2);
        }
    }
    for field in ["e.tags", "e.place", "e.place.x", "e.place.town"] {
        let exact = run(&context, &format!("SELECT count(DISTINCT {field}), count(*) - count({field}) FROM t")).await;
        let analysis = format!("SELECT ndv, nulls FROM ndv_analyze('t', columns => '{field}', exact => true)");
        assert_eq!(run(&context, &analysis).await, exact, "{field}");
    }
}
