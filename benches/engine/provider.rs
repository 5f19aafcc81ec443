//! The aggregate on a Parquet file: as a plain table, behind a host's provider, and as a Delta table.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use serde_json::json;

use crate::median;

/// Hides the kind of table that it scans.
#[derive(Debug)]
struct Hosted(Arc<dyn TableProvider>);

#[async_trait]
impl TableProvider for Hosted {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.scan(session, projection, filters, limit).await
    }
}

pub async fn run(parquet: &str, delta: &str) -> Result<()> {
    let context = datafusion_ndv::session_context();
    context.sql("SET ndv.inspect_providers = true").await?;
    context.register_parquet("parquet", parquet, Default::default()).await?;
    let plain = context.table_provider("parquet").await?;
    context.register_table("hosted", Arc::new(Hosted(Arc::clone(&plain))))?;
    context.sql(&format!("CREATE EXTERNAL TABLE delta STORED AS DELTA LOCATION '{delta}'")).await?;
    let calls =
        Vec::from_iter(plain.schema().fields().iter().map(|field| format!("approx_ndv_sampled({})", field.name())));
    for table in ["parquet", "hosted", "delta"] {
        let query = async || context.sql(&format!("SELECT {} FROM {table}", calls.join(", "))).await?.collect().await;
        let row = query().await?.remove(0);
        let estimates = Vec::from_iter(row.columns().iter().map(|column| column.as_primitive::<UInt64Type>().value(0)));
        println!("{}", json!({"table": table, "seconds": median(15, query).await?, "estimates": estimates}));
    }
    Ok(())
}
