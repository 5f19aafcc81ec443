//! Measuring the lists that `unnest` expands, on sampled rows.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::{cast, concat_batches, take_record_batch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{NullHandling, Result, exec_datafusion_err};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;

use crate::estimator::Estimator;
use crate::profile::{KeyKind, Sample, non_null_keys};
use crate::random::{Draws, stream};
use crate::sampler::{RowsFor, SampledRows};
use crate::source::item_type;
use crate::statistics::query::question::{Needs, Question};
use crate::statistics::query::sample::{Passing, Probe};
use crate::threads::off_runtime;

/// Measuring stops once the lists have held this many elements, as one row can make any number.
const MAX_ELEMENTS: usize = 1 << 17;

/// Lists that are expanded side by side, in the rows that pass `filters`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Lists {
    pub filters: Vec<Expr>,
    pub exprs: Vec<Expr>,
    pub nulls: NullHandling,
}

#[derive(Debug)]
pub(crate) struct ListSizes {
    /// The rows that each row becomes, on average.
    pub rows: f64,
    /// For each list, the distinct elements that it has in the whole table.
    pub ndvs: Vec<f64>,
}

impl Question for Lists {
    type Answer = ListSizes;

    const IS_URGENT: bool = true;

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.exprs }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<ListSizes>> {
        // Few rows are read, and a selective filter may leave none of them.
        for filters in [&self.filters[..], &[]] {
            let passing = probe.passing_among(RowsFor::Lists, usize::MAX, filters, &self.exprs, &[]).await?;
            let Some(Passing { rows, exprs, .. }) = passing.filter(|passing| passing.rows.len() > 0) else { continue };
            let (table_rows, nulls) = (probe.opened.rows, self.nulls);
            let estimator = probe.context.options.estimator()?;
            return Ok(off_runtime(move || measure(&rows, table_rows, &exprs, nulls, &estimator)).await.ok());
        }
        Ok(None)
    }
}

/// Every kind of list as one kind. `None` for any other type.
fn as_large_list(lists: &ArrayRef) -> Option<ArrayRef> {
    cast(lists, &DataType::new_large_list(item_type(lists.data_type())?.clone(), true)).ok()
}

/// The rows that `unnest` makes of each of `lists`.
pub(crate) fn list_lengths(lists: &ArrayRef, nulls: NullHandling) -> Option<Vec<usize>> {
    let lists = as_large_list(lists)?;
    let rows = |(row, length): (usize, usize)| match nulls {
        NullHandling::Drop if lists.is_null(row) => 0,
        _ if lists.is_null(row) => 1,
        NullHandling::PreserveAndExpandEmpty => length.max(1),
        _ => length,
    };
    Some(lists.as_list::<i64>().offsets().lengths().enumerate().map(rows).collect())
}

fn elements(lists: &ArrayRef) -> Option<ArrayRef> {
    let lists = as_large_list(lists)?;
    let lists = lists.as_list::<i64>();
    let (first, end) = (lists.value_offsets()[0] as usize, lists.value_offsets()[lists.len()] as usize);
    Some(lists.values().slice(first, end - first))
}

/// `rows`, of which there are some, stand for `table_rows`. They are taken in random order, ever more at a time.
fn measure(
    rows: &SampledRows,
    table_rows: f64,
    lists: &[Arc<dyn PhysicalExpr>],
    nulls: NullHandling,
    estimator: &Estimator,
) -> Result<ListSizes> {
    let rows = concat_batches(&rows.blocks[0].schema(), &rows.blocks)?;
    let mut order: Vec<u32> = (0..rows.num_rows() as u32).collect();
    stream(0, 0).shuffle(&mut order);
    let mut keys = vec![Vec::new(); lists.len()];
    let mut measured = 0;
    let mut made = 0;
    while measured < order.len() && made < MAX_ELEMENTS {
        let next = &order[measured..order.len().min(2 * measured + 1)];
        let some = take_record_batch(&rows, &UInt32Array::from(next.to_vec()))?;
        let mut longest = vec![0; next.len()];
        for (list, keys) in lists.iter().zip(&mut keys) {
            let values = list.evaluate(&some)?.into_array(next.len())?;
            let (lengths, elements) = list_lengths(&values, nulls)
                .zip(elements(&values))
                .ok_or_else(|| exec_datafusion_err!("{list} is not a list"))?;
            longest.iter_mut().zip(lengths).for_each(|(longest, length)| *longest = length.max(*longest));
            keys.extend(non_null_keys(&elements)?);
        }
        measured += next.len();
        made += longest.iter().sum::<usize>();
    }
    let sample = |keys: Vec<u64>| {
        let population = keys.len() as f64 * table_rows / measured as f64;
        Sample::of_keys(KeyKind::Opaque, keys, population as u64)
    };
    let estimates = estimator.estimate(&keys.into_iter().map(sample).collect::<Vec<_>>())?;
    Ok(ListSizes {
        // That every sampled list is empty does not show that all are.
        rows: (made as f64).max(0.5) / measured as f64,
        ndvs: estimates.iter().map(|estimate| estimate.ndv as f64).collect(),
    })
}
