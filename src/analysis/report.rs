//! What an analysis found.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::Result;

use super::columns::Chosen;
use crate::sampler::{ColumnReport, GroupReport, Report};
use crate::source::Traffic;
use crate::source::names::distinct_names;
use crate::source::open::path::Dataset;
use crate::statistics::ColumnNdv;

/// The report of [`analyze_paths`](crate::analyze_paths).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Analysis {
    /// The table's rows.
    pub rows: u64,
    /// Whether `rows` is an estimate, as it is for a large text file.
    pub rows_estimated: bool,
    /// The bytes that were read.
    pub bytes_read: u64,
    /// The bytes of all of the table's files.
    pub bytes_total: u64,
    /// How text was read, in a line. `None` for other formats.
    pub read_as: Option<String>,
    /// The guesses and omissions that may make a count other than what was wanted.
    pub warnings: Vec<String>,
    /// Each column's counts. With [`by`](crate::AnalyzeOptions::by) it is empty, and [`Self::to_batch`] has them.
    pub columns: Vec<ColumnNdv>,
    pub(crate) requests: u64,
    pub(crate) by: Vec<String>,
    pub(crate) counted: Vec<Counted>,
    /// Without `by`, it has one group.
    pub(crate) report: Report,
    /// Why the table may have other columns.
    pub(crate) unlisted: Option<&'static str>,
}

#[derive(Debug, Clone)]
pub(crate) struct Counted {
    pub name: String,
    pub type_name: String,
}

impl Analysis {
    pub(super) fn new(chosen: &Chosen, report: Report, traffic: Traffic, dataset: &Dataset) -> Self {
        let read_as = dataset.read_as();
        let counted: Vec<_> = (chosen.counted.iter())
            .map(|column| Counted {
                name: column.name.clone(),
                type_name: type_name(&column.data_type, read_as.is_some()),
            })
            .collect();
        let rows = report.groups.iter().map(|group| group.rows).sum();
        let rows_estimated = report.groups.iter().any(|group| group.rows_are_estimated);
        let whole_table = report.groups.first().filter(|_| chosen.keys.is_empty());
        let column = |(counted, &ColumnReport { estimate, nulls, rows_sampled, .. }): (&Counted, _)| ColumnNdv {
            name: counted.name.clone(),
            estimate,
            nulls,
            row_count: rows,
            rows_sampled,
        };
        let names: Vec<_> = chosen.keys.iter().chain(&chosen.counted).map(|column| column.name.as_str()).collect();
        let unlisted = match (dataset.has_unread_footers, dataset.may_have_more_columns() && rows_estimated) {
            (true, _) => Some("columns that only unread footers have are not listed; --columns or --exact finds them"),
            (_, true) => Some("keys that the sample did not meet are not listed; --exact finds them"),
            _ => None,
        };
        Self {
            rows,
            rows_estimated,
            bytes_read: traffic.bytes,
            bytes_total: dataset.bytes,
            requests: traffic.requests,
            warnings: dataset.notes(&names),
            columns: counted.iter().zip(whole_table.iter().flat_map(|table| &table.columns)).map(column).collect(),
            by: chosen.keys.iter().map(|key| key.name.clone()).collect(),
            read_as,
            counted,
            report,
            unlisted,
        }
    }

    /// The columns of [`Self::to_batch`] for the keys `by`.
    pub(super) fn schema(by: &[String]) -> SchemaRef {
        let count = |name, nullable| Field::new(name, DataType::UInt64, nullable);
        let text = |name| Field::new(name, DataType::Utf8, false);
        let own = [
            text("column_name"),
            text("data_type"),
            count("ndv", false),
            count("low", true),
            count("high", true),
            count("nulls", false),
            count("row_count", false),
            Field::new("rows_estimated", DataType::Boolean, false),
            text("method"),
            count("rows_sampled", false),
        ];
        let names = own.iter().map(|field| field.name().clone()).chain(by.iter().map(|key| key.trim().to_string()));
        let keys = distinct_names(names).into_iter().skip(own.len()).map(|name| Field::new(name, DataType::Utf8, true));
        Arc::new(Schema::new(keys.chain(own).collect::<Vec<_>>()))
    }

    /// A row for each column of each group, as SQL's `ndv_analyze` returns them. The keys come first, as text.
    ///
    /// # Errors
    ///
    /// If a key has a value that cannot be shown.
    pub fn to_batch(&self) -> Result<RecordBatch> {
        let groups = self.report.groups.iter().enumerate();
        let lines: Vec<(usize, &GroupReport, &Counted, &ColumnReport)> = groups
            .flat_map(|(row, group)| self.counted.iter().zip(&group.columns).map(move |of| (row, group, of.0, of.1)))
            .collect();
        let counts = |pick: fn(&ColumnReport) -> Option<u64>| {
            Arc::new(lines.iter().map(|line| pick(line.3)).collect::<UInt64Array>()) as ArrayRef
        };
        let mut columns = Vec::<ArrayRef>::new();
        for keys in &self.report.keys {
            columns.push(Arc::new(lines.iter().map(|line| key_text(keys, line.0)).collect::<Result<StringArray>>()?));
        }
        columns.extend([
            Arc::new(StringArray::from_iter_values(lines.iter().map(|line| &line.2.name))) as ArrayRef,
            Arc::new(StringArray::from_iter_values(lines.iter().map(|line| &line.2.type_name))),
            counts(|column| Some(column.estimate.ndv)),
            counts(|column| column.estimate.low),
            counts(|column| column.estimate.high),
            counts(|column| Some(column.nulls)),
            Arc::new(UInt64Array::from_iter_values(lines.iter().map(|line| line.1.rows))),
            Arc::new(lines.iter().map(|line| Some(line.1.rows_are_estimated)).collect::<BooleanArray>()),
            Arc::new(StringArray::from_iter_values(lines.iter().map(|line| line.3.estimate.method.name()))),
            counts(|column| Some(column.rows_sampled)),
        ]);
        Ok(RecordBatch::try_new(Self::schema(&self.by), columns)?)
    }
}

/// `None` for a null.
pub(crate) fn key_text(keys: &dyn Array, row: usize) -> Result<Option<String>> {
    Ok(match keys.as_binary_opt::<i32>() {
        _ if keys.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) => None,
        Some(cells) => Some(String::from_utf8_lossy(cells.value(row)).into_owned()),
        None => Some(array_value_to_string(keys, row)?),
    })
}

/// A short name that does not depend on how the values are laid out in memory.
fn type_name(data_type: &DataType, is_from_text: bool) -> String {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => return type_name(values, is_from_text),
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale) => {
            return format!("decimal({digits},{scale})");
        }
        text if text.is_string() || (text.is_binary() && is_from_text) => "text",
        bytes if bytes.is_binary() => "binary",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time",
        List(_) | LargeList(_) | ListView(_) | LargeListView(_) | FixedSizeList(..) => "list",
        other => return other.to_string().split('(').next().unwrap_or_default().to_lowercase(),
    }
    .to_string()
}
