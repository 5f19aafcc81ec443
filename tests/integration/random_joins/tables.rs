//! The tables of the random joins. All have the columns `a`, `b`, `c` and `s`.

use std::path::Path;

use datafusion::prelude::SessionContext;

use crate::sql::run;

/// Some are listed twice, to be drawn more often.
pub const TABLES: [&str; 20] = [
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
];

pub const VIEWS: [&str; 3] = ["joined", "old.joined", "renamed"];

/// `shift` gives tables other ranges, so that a filter on the wrong table's column loses rows.
fn rows(count: usize, shift: usize) -> String {
    format!(
        "SELECT nullif(v % 23, 3) + {shift} AS a, CAST(nullif(v * 7 % 11, 0) AS INT) AS b, \
         CASE WHEN v % 23 = 5 THEN 'none' ELSE CAST(v % 9 AS VARCHAR) END AS s, v % 7 AS c FROM range({count}) AS r(v)"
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
    ] {
        run(&context, &format!("COPY {copy}")).await;
    }
}

pub async fn create_tables(context: &SessionContext, folder: &Path) {
    let (folder, columns) = (folder.display(), "(a BIGINT, b INT, s VARCHAR, c BIGINT)");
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
        "VIEW joined AS SELECT big.a, small.b, big.s, small.c FROM big JOIN small ON big.a = small.c".to_string(),
        "VIEW old.joined AS SELECT files.a, big.b, files.s, big.c FROM files JOIN old.big ON files.b = big.b"
            .to_string(),
        "VIEW renamed AS SELECT c AS a, b, s, a AS c FROM shifted".to_string(),
    ] {
        run(context, &format!("CREATE {statement}")).await;
    }
}

/// Puts Delta tables of the same rows in the place of some others.
#[cfg(feature = "delta")]
pub async fn replace_with_delta(ours: &SessionContext, stock: &SessionContext, folder: &Path) {
    use serde_json::json;

    let fields = [("a", "long"), ("b", "integer"), ("s", "string"), ("c", "long")]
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
        run(ours, &format!("{create}; INSERT INTO delta SELECT a, b, s, c FROM {name}")).await;
        let provider = ours.deregister_table("delta").unwrap().unwrap();
        for context in [ours, stock] {
            context.deregister_table(name).unwrap();
            context.register_table(name, std::sync::Arc::clone(&provider)).unwrap();
        }
    }
}
