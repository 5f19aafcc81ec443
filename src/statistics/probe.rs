//! Questions that are answered by trying them on sampled rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::filter::batch_filter;

use super::catalog::StatisticsSession;
use super::row_samples::RowSamples;
use crate::profile::non_null_keys;
use crate::sampler::RowsFor;
use crate::source::Table;
use crate::threads::off_runtime;

/// DataFusion's own guess for a filter.
pub(super) const UNKNOWN_SELECTIVITY: f64 = 0.2;

/// What a string takes beside its bytes.
const VIEW_BYTES: f64 = 16.0;

pub(super) struct Probe<'a> {
    pub table: &'a Table,
    pub samples: &'a RowSamples,
    pub context: &'a StatisticsSession<'a>,
}

impl Probe<'_> {
    /// The table's columns that `exprs` read, in its order.
    pub fn columns_of<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<usize> {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        Vec::from_iter(
            columns.filter_map(|column| self.table.schema.index_of(&column.name).ok()).collect::<BTreeSet<_>>(),
        )
    }

    /// `None` for an expression that fails on the sample.
    pub async fn width(&self, expr: &Expr) -> Result<Option<f64>> {
        let columns = self.columns_of([expr]);
        if let (Expr::Column(_), &[column]) = (expr, &columns[..])
            && let Some(bytes) = self.table.source.evidence(column).and_then(|evidence| evidence.value_bytes())
        {
            return Ok(Some(VIEW_BYTES + bytes));
        }
        let rows = self.samples.that_may_pass(&[], &columns, RowsFor::Widths, self.context).await?.0;
        let rows = concat_batches(&Arc::new(self.table.schema.project(&columns)?), &rows.blocks)?;
        let compiled = self.context.session.create_physical_expr(expr.clone(), &DFSchema::try_from(rows.schema())?);
        let measured = off_runtime(move || mean_bytes(&compiled?.evaluate(&rows)?.into_array(rows.num_rows())?));
        Ok(measured.await.ok())
    }

    pub async fn key_range(&self, column: usize) -> Result<Option<(i64, i64)>> {
        let data_type = self.table.schema.field(column).data_type();
        if !data_type.is_signed_integer() && *data_type != DataType::Date32 {
            return Ok(None);
        }
        if let Some(range) = self.table.key_range(column) {
            return Ok(Some(range));
        }
        let (rows, _) = self.samples.that_may_pass(&[], &[column], RowsFor::Filters, self.context).await?;
        let keys = rows.blocks.iter().map(|block| non_null_keys(block.column(0))).collect::<Result<Vec<_>, _>>()?;
        let values = || keys.iter().flatten().map(|&key| key as i64);
        Ok(values().min().zip(values().max()))
    }

    /// A filter that fails on the sample gets a guess. Whether it fails is for the query to find.
    pub async fn selectivity(&self, filters: &[Expr]) -> Result<f64> {
        let (columns, session) = (self.columns_of(filters), self.context.session);
        let narrow = DFSchema::try_from(self.table.schema.project(&columns)?)?;
        let compiled = filters.iter().map(|filter| session.create_physical_expr(filter.clone(), &narrow));
        let Ok(compiled) = compiled.collect::<Result<Vec<_>>>() else { return Ok(UNKNOWN_SELECTIVITY) };
        let (rows, share) = self.samples.that_may_pass(filters, &columns, RowsFor::Filters, self.context).await?;
        let tried = rows.len().max(1) as f64;
        let pass = move |block: RecordBatch| {
            Ok(compiled.iter().try_fold(block, |rows, filter| batch_filter(&rows, filter))?.num_rows())
        };
        let passing = off_runtime(move || rows.blocks.into_iter().map(pass).sum::<Result<usize>>()).await;
        // That no sampled row passes does not show that none does.
        Ok(passing.map_or(UNKNOWN_SELECTIVITY, |passing| share * (passing as f64).max(0.5) / tried))
    }
}

fn mean_bytes(values: &dyn Array) -> Result<f64> {
    // Views share their buffers with rows that are not in the sample.
    let views = values.as_string_view_opt().map(|text| text.views()).or(values.as_binary_view_opt().map(|b| b.views()));
    let bytes = match views {
        Some(views) => views.iter().map(|&view| VIEW_BYTES + f64::from(view as u32)).sum(),
        None => values.to_data().get_slice_memory_size()? as f64,
    };
    Ok(bytes / values.len().max(1) as f64)
}
