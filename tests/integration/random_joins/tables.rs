//! The tables of the random joins. All have the columns `a`, `b`, `s`, `c`, the float `f` and the unique `id`.

use std::path::Path;
use std::sync::Arc;

use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;

use crate::sql::{batches, run};

/// Some are listed twice, to be drawn more often.
pub const TABLES: [&str; 28] = [
    "big",
    "big",
    "medium",
    "small",
    "small",
    "empty",
    "old.big",
    "old.small",
    "public.medium",
    "files",
    "files",
    "shifted",
    "shifted",
    "few_files",
    "partitioned",
    "partitioned",
    "sorted",
    "sorted",
    "text",
    "text",
    "sorted_text",
    "sorted_text",
    "late_values",
    "late_values",
    "pages",
    "pages",
    "sparse",
    "sparse",
];

/// Relations that claim an order, or a constant, and the column that has it.
pub const SORTED: [(&str, &str); 8] = [
    ("sorted", "a"),
    ("sorted_text", "c"),
    ("sorted_text", "c"),
    ("shifted", "id"),
    ("(SELECT * FROM pages ORDER BY b, id LIMIT 20)", "b"),
    ("(SELECT * FROM pages ORDER BY c, id LIMIT 12)", "c"),
    ("(SELECT * FROM sorted ORDER BY a, id LIMIT 30)", "a"),
    ("(SELECT a, 2 AS b, c, f FROM shifted)", "b"),
];

pub const VIEWS: [&str; 3] = ["paired", "old.paired", "renamed"];

/// `shift` gives tables other ranges, so that a filter on the wrong table's column loses rows. The
/// shifts 4 and 9 are for a table's second part, and so have other ids.
fn rows(count: usize, shift: usize) -> String {
    let first_id = if matches!(shift, 4 | 9) { 100 } else { 0 };
    format!(
        "SELECT nullif(v % 23, 3) + {shift} AS a, CAST(nullif(v * 7 % 11, 0) AS INT) AS b, \
         CASE WHEN v % 23 = 5 THEN 'none' ELSE CAST(v % 9 AS VARCHAR) END AS s, v % 7 AS c, \
         CAST(CASE v % 13 WHEN 0 THEN '-0.0' WHEN 4 THEN 'NaN' WHEN 7 THEN NULL ELSE CAST(v / 9 AS VARCHAR) END AS DOUBLE) AS f, \
         v + {first_id} AS id FROM range({count}) AS r(v)"
    )
}

pub async fn write_files(folder: &Path) {
    let (context, folder) = (SessionContext::new(), folder.display());
    let small_groups = "OPTIONS ('format.max_row_group_size' 8)";
    for copy in [
        format!("({}) TO '{folder}/files/1.parquet' {small_groups}", rows(30, 0)),
        format!("({}) TO '{folder}/files/2.parquet'", rows(12, 4)),
        format!("({}) TO '{folder}/shifted.parquet'", rows(10, 12)),
        format!("({}) TO '{folder}/few_files.parquet'", rows(5, 0)),
        format!("({}) TO '{folder}/partitioned/' STORED AS PARQUET PARTITIONED BY (c)", rows(35, 0)),
        format!("({} ORDER BY a) TO '{folder}/sorted.parquet' {small_groups}", rows(40, 2)),
        format!("({}) TO '{folder}/text.csv'", rows(25, 1)),
        format!("({}) TO '{folder}/files/3.parquet'", rows(0, 0)),
        format!("({} ORDER BY c) TO '{folder}/sorted_text.csv'", rows(20, 0)),
        format!(
            "(SELECT CASE WHEN id >= 16 THEN a END AS a, CASE WHEN id >= 24 THEN b END AS b, s, c, f, id FROM ({})) \
             TO '{folder}/late_values.parquet' {small_groups}",
            rows(40, 0)
        ),
        format!(
            "({}) TO '{folder}/pages.parquet' OPTIONS ('format.max_row_group_size' 16, \
             'format.data_page_row_count_limit' 4, 'format.write_batch_size' 4)",
            rows(48, 0)
        ),
    ] {
        run(&context, &format!("COPY {copy}")).await;
    }
}

pub async fn create_tables(context: &SessionContext, folder: &Path) {
    let (folder, columns) = (folder.display(), "(a BIGINT, b INT, s VARCHAR, c BIGINT, f DOUBLE, id BIGINT)");
    for statement in [
        "SCHEMA old".to_string(),
        format!("TABLE big AS {}", rows(60, 0)),
        format!("TABLE medium AS {} UNION ALL {}", rows(14, 0), rows(6, 9)),
        format!("TABLE small AS {}", rows(6, 0)),
        format!("TABLE empty AS {}", rows(0, 0)),
        format!("TABLE old.big AS {}", rows(9, 2)),
        format!("TABLE old.small AS {}", rows(30, 5)),
        format!("EXTERNAL TABLE files STORED AS PARQUET LOCATION '{folder}/files/'"),
        format!("EXTERNAL TABLE shifted STORED AS PARQUET LOCATION '{folder}/shifted.parquet'"),
        format!("EXTERNAL TABLE few_files STORED AS PARQUET LOCATION '{folder}/few_files.parquet'"),
        format!(
            "EXTERNAL TABLE partitioned {columns} STORED AS PARQUET PARTITIONED BY (c) LOCATION '{folder}/partitioned/'"
        ),
        format!("EXTERNAL TABLE sorted {columns} STORED AS PARQUET WITH ORDER (a) LOCATION '{folder}/sorted.parquet'"),
        format!("EXTERNAL TABLE text {columns} STORED AS CSV LOCATION '{folder}/text.csv'"),
        format!("EXTERNAL TABLE sorted_text {columns} STORED AS CSV WITH ORDER (c) LOCATION '{folder}/sorted_text.csv'"),
        format!("EXTERNAL TABLE late_values STORED AS PARQUET LOCATION '{folder}/late_values.parquet'"),
        format!("EXTERNAL TABLE pages STORED AS PARQUET LOCATION '{folder}/pages.parquet'"),
        "VIEW paired AS SELECT big.a, small.b, big.s, small.c, big.f, big.id FROM big JOIN small ON big.a = small.c".to_string(),
        "VIEW old.paired AS SELECT files.a, big.b, files.s, big.c, files.f, files.id FROM files JOIN old.big ON files.b = big.b"
            .to_string(),
        "VIEW renamed AS SELECT c AS a, b, s, a AS c, f, id FROM shifted".to_string(),
    ] {
        run(context, &format!("CREATE {statement}")).await;
    }
    // Only one of its partitions has rows.
    let rows = batches(context, &rows(16, 1)).await.unwrap();
    let sparse = MemTable::try_new(rows[0].schema(), vec![Vec::new(), rows, Vec::new()]).unwrap();
    context.register_table("sparse", Arc::new(sparse)).unwrap();
}

/// Puts Delta tables of the same rows in the place of some others.
#[cfg(feature = "delta")]
pub async fn replace_with_delta(ours: &SessionContext, stock: &SessionContext, folder: &Path) {
    use serde_json::json;

    let fields = [("a", "long"), ("b", "integer"), ("s", "string"), ("c", "long"), ("f", "double"), ("id", "long")]
        .map(|(name, kind)| json!({"name": name, "type": kind, "nullable": true, "metadata": {}}));
    let schema = json!({"type": "struct", "fields": fields}).to_string();
    for (name, partitions) in
        [("files", &[][..]), ("shifted", &[]), ("small", &[]), ("empty", &[]), ("partitioned", &["c"])]
    {
        let protocol = json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}});
        let metadata = json!({"metaData": {"id": name, "format": {"provider": "parquet", "options": {}},
            "schemaString": schema, "partitionColumns": partitions, "configuration": {}}});
        let table = folder.join("delta").join(name);
        crate::sql::write(&table.join("_delta_log/00000000000000000000.json"), format!("{protocol}\n{metadata}\n"));
        let create = format!("CREATE EXTERNAL TABLE delta STORED AS DELTA LOCATION '{}'", table.display());
        run(ours, &format!("{create}; INSERT INTO delta SELECT a, b, s, c, f, id FROM {name}")).await;
        let provider = ours.deregister_table("delta").unwrap().unwrap();
        for context in [ours, stock] {
            context.deregister_table(name).unwrap();
            context.register_table(name, Arc::clone(&provider)).unwrap();
        }
    }
}
