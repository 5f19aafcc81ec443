//! `exact` and `dictionary` are never wrong, whatever the writer put in the file.

use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader, ParquetMetaDataWriter};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterPropertiesBuilder};
use datafusion::parquet::file::statistics::Statistics;

use crate::sql::{assert_near, bounds, fixture, numbers, parquet_bytes, series, session, small_pages, write};
use crate::watched_store::WatchedStore;

fn unindexed(group_rows: usize, page_rows: usize) -> WriterPropertiesBuilder {
    let properties = small_pages(group_rows).set_data_page_row_count_limit(page_rows);
    properties.set_offset_index_disabled(true).set_statistics_enabled(EnabledStatistics::Chunk)
}

/// The same pages, under a footer whose chunks have been through `change`.
fn with_footer(mut file: Vec<u8>, change: impl Fn(ColumnChunkMetaData) -> ColumnChunkMetaData) -> Vec<u8> {
    let mut metadata =
        ParquetMetaDataReader::new().parse_and_finish(&bytes::Bytes::from(file.clone())).unwrap().into_builder();
    let groups = metadata.take_row_groups().into_iter().map(|group| {
        let chunks = group.columns().iter().cloned().map(&change).collect();
        group.into_builder().set_column_metadata(chunks).build().unwrap()
    });
    let metadata = metadata.set_row_groups(groups.collect()).build();
    ParquetMetaDataWriter::new(&mut file, &metadata).finish().unwrap();
    file
}

#[tokio::test]
async fn pages_without_an_index_are_chosen_by_rows_and_read_once() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(6400).await);
    let store = WatchedStore::register(&context);
    // Pages of the short value take next to no bytes.
    let uneven = series("CASE WHEN v < 70000 THEN 'a' ELSE md5('' || v) END AS x", 100_000).await;
    let few_pages = series("CAST(v % 5000 AS VARCHAR) AS x", 7200).await;
    let even = series("md5('' || (v / 2)) AS x", 100_000).await;
    for (name, rows, page_rows, truth, method) in [
        ("uneven", uneven, 200, 30_001.0, "blocks"),
        ("few", few_pages, 300, 5000.0, "exact"),
        ("even", even, 300, 50_000.0, "blocks"),
    ] {
        let bytes = parquet_bytes(&rows, unindexed(100_000, page_rows).set_dictionary_page_size_limit(100));
        store.add(&format!("{name}.parquet"), bytes.clone()).await;
        for table in
            [write(&folder.path().join(format!("{name}.parquet")), bytes), format!("'mem://data/{name}.parquet'")]
        {
            let found = bounds(&context, "x", &table).await;
            assert_eq!(found.1, method, "{table}");
            assert_near(found.0, truth, if method == "exact" { 1.0 } else { 1.35 });
            assert_eq!(bounds(&context, "x", &table).await, found);
        }
    }
}

#[tokio::test]
async fn a_range_that_the_rows_contradict_is_dropped() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(6400).await);
    let file =
        parquet_bytes(&series("v / 2 AS x", 100_000).await, unindexed(25_000, 200).set_dictionary_enabled(false));
    for (least, greatest) in [(5, 6), (60_000, 3)] {
        let false_range = |chunk: ColumnChunkMetaData| {
            let statistics = Statistics::int64(Some(least), Some(greatest), None, Some(0), false);
            chunk.into_builder().set_statistics(statistics).build().unwrap()
        };
        let table = write(&folder.path().join(format!("{least}.parquet")), with_footer(file.clone(), false_range));
        assert_near(bounds(&context, "x", &table).await.0, 50_000.0, 1.2);
        assert_eq!(
            bounds(&context, "x", &format!("{table} WHERE x BETWEEN 20000 AND 20009")).await,
            (10.0, "exact".into())
        );
    }
}

#[tokio::test]
async fn a_chunk_whose_pages_cannot_be_followed_is_read_whole() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(640).await);
    let file = parquet_bytes(&series("'city' || (v % 40) AS x", 30_000).await, small_pages(10_000));
    let data_at = |chunk: ColumnChunkMetaData, past_dictionary: i64| {
        let offset = chunk.dictionary_page_offset().unwrap() + past_dictionary;
        chunk.into_builder().set_data_page_offset(offset).set_offset_index_offset(None).build().unwrap()
    };
    let files = [
        with_footer(file.clone(), |chunk| chunk.into_builder().set_offset_index_offset(Some(5)).build().unwrap()),
        with_footer(file.clone(), |chunk| data_at(chunk, 0)),
        with_footer(file.clone(), |chunk| data_at(chunk, 9)),
    ];
    for (number, file) in files.into_iter().enumerate() {
        let table = write(&folder.path().join(format!("{number}.parquet")), file);
        assert_eq!(bounds(&context, "x", &table).await.0, 40.0);
        assert_eq!(bounds(&context, "upper(x)", &table).await.0, 40.0);
    }
}

#[tokio::test]
async fn old_and_new_writers_are_counted_as_a_scan_counts_them() {
    let context = session(640).await;
    for file in std::fs::read_dir(fixture("writers")).unwrap() {
        let table = format!("'{}'", file.unwrap().path().display());
        for field in context.sql(&format!("FROM {table}")).await.unwrap().schema().fields() {
            let x = field.name();
            let truth = numbers(&context, &format!("SELECT count(DISTINCT {x}) FROM {table}")).await[0];
            let (ndv, method) = bounds(&context, x, &table).await;
            assert!(
                ndv == truth || (method == "blocks" && (0.7..1.4).contains(&(ndv / truth))),
                "{table}.{x}: {method} {ndv}, not {truth}"
            );
        }
    }
}
