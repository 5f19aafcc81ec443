//! Sampling a table that is not files, by offering blocks of its rows: `cargo run --example sqlite`.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_ndv::{BlockProvider, with_blocks};
use rusqlite::Connection;

/// A SQLite table of integer columns. A row's position is its `rowid` less one.
#[derive(Debug)]
struct SqliteTable {
    connection: Arc<Mutex<Connection>>,
    name: String,
    schema: SchemaRef,
}

fn external(cause: impl std::error::Error + Send + Sync + 'static) -> DataFusionError {
    DataFusionError::External(Box::new(cause))
}

impl SqliteTable {
    /// The rows of `sql`, column by column. SQLite blocks, so it runs off the async threads.
    async fn query(&self, sql: String) -> Result<Vec<Vec<Option<i64>>>> {
        let connection = Arc::clone(&self.connection);
        let run = move || -> rusqlite::Result<_> {
            let connection = connection.lock().expect("no query panics");
            let mut statement = connection.prepare(&sql)?;
            let mut columns = vec![Vec::new(); statement.column_count()];
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                for (place, column) in columns.iter_mut().enumerate() {
                    column.push(row.get(place)?);
                }
            }
            Ok(columns)
        };
        tokio::task::spawn_blocking(run).await.map_err(external)?.map_err(external)
    }

    async fn number(&self, sql: String) -> Result<u64> {
        Ok(self.query(sql).await?[0][0].unwrap_or(0) as u64)
    }

    async fn select(&self, columns: &[usize], condition: &str) -> Result<RecordBatch> {
        let schema = Arc::new(self.schema.project(columns)?);
        let names: String = schema.fields().iter().map(|field| format!(", {}", field.name())).collect();
        let mut found = self.query(format!("SELECT rowid{names} FROM {} WHERE {condition}", self.name)).await?;
        let options = RecordBatchOptions::new().with_row_count(Some(found.remove(0).len()));
        let arrays = found.into_iter().map(|values| Arc::new(Int64Array::from(values)) as ArrayRef).collect();
        Ok(RecordBatch::try_new_with_options(schema, arrays, &options)?)
    }
}

#[async_trait]
impl TableProvider for SqliteTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let rows = self.select(&columns, "true").await?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![rows.clone()]], rows.schema(), None)?)
    }
}

#[async_trait]
impl BlockProvider for SqliteTable {
    async fn row_count(&self) -> Result<u64> {
        self.number(format!("SELECT count(*) FROM {}", self.name)).await
    }

    /// The first number follows other connections' writes, and the second this one's.
    async fn version(&self) -> Result<String> {
        Ok(format!("{:?}", self.query("SELECT data_version, total_changes() FROM pragma_data_version".into()).await?))
    }

    async fn read_block(&self, Range { start, end }: Range<u64>, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        Ok(vec![self.select(columns, &format!("rowid > {start} AND rowid <= {end}")).await?])
    }

    /// Deleted rows leave gaps among the row ids.
    async fn position_count(&self) -> Result<u64> {
        self.number(format!("SELECT max(rowid) FROM {}", self.name)).await
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let connection = Connection::open_in_memory().map_err(external)?;
    let fill = "CREATE TABLE orders AS
                WITH RECURSIVE numbers(id) AS (VALUES (1) UNION ALL SELECT id + 1 FROM numbers WHERE id < 1000000)
                SELECT id, abs(random() % 30000) AS customer FROM numbers;
                DELETE FROM orders WHERE id % 10 = 0";
    connection.execute_batch(fill).map_err(external)?;
    let schema = Arc::new(Schema::new(["id", "customer"].map(|name| Field::new(name, DataType::Int64, true)).to_vec()));
    let orders = SqliteTable { connection: Arc::new(Mutex::new(connection)), name: "orders".to_string(), schema };

    let context = datafusion_ndv::session_context();
    context.register_table("orders", with_blocks(Arc::new(orders)))?;
    context.sql("SET ndv.sample_rows = 100000").await?;
    for query in [
        "SELECT approx_ndv_sampled(id) AS sampled_ids, approx_ndv_sampled(customer) AS sampled_customers FROM orders",
        "SELECT count(DISTINCT id) AS exact_ids, count(DISTINCT customer) AS exact_customers FROM orders",
    ] {
        context.sql(query).await?.show().await?;
    }
    Ok(())
}
