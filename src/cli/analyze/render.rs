//! An analysis as a table for people, or as JSON or CSV for programs.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_datafusion_err};
use indicatif::DecimalBytes;
use serde::Serialize;

use crate::cli::terminal::{aligned, grouped, inert_cell, printable};
use crate::estimator::Method;
use crate::sampler::{ColumnReport, Report};
use crate::source::Traffic;
use crate::source::open::path::Dataset;

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Serialize)]
pub(super) struct Analysis {
    rows: u64,
    rows_estimated: bool,
    bytes_read: u64,
    bytes_total: u64,
    requests: u64,
    /// The chance that `low` and `high` hold a column's NDV.
    confidence: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_as: Option<String>,
    columns: Vec<Column>,
    /// Whether rows that were not read may hold other columns.
    #[serde(skip)]
    may_lack_columns: bool,
}

#[derive(Serialize)]
struct Column {
    name: String,
    #[serde(rename = "type")]
    type_name: String,
    ndv: u64,
    low: Option<u64>,
    high: Option<u64>,
    nulls: u64,
    nulls_estimated: bool,
    method: Method,
    rows_sampled: u64,
}

impl Column {
    fn csv_line(&self) -> String {
        let Self { name, ndv, nulls, method, rows_sampled, .. } = self;
        let [low, high] = [self.low, self.high].map(|bound| bound.map(|count| count.to_string()).unwrap_or_default());
        format!("{},{ndv},{low},{high},{nulls},{method},{rows_sampled}\n", csv_cell(name))
    }

    fn table_cells(&self) -> Vec<String> {
        let [low, high] = [self.low, self.high].map(|bound| bound.map(grouped).unwrap_or_default());
        let (name, type_name, nulls) =
            (self.name.clone(), self.type_name.clone(), marked(self.nulls, self.nulls_estimated));
        vec![name, type_name, grouped(self.ndv), low, high, nulls, self.method.to_string(), grouped(self.rows_sampled)]
    }
}

fn marked(count: u64, is_estimated: bool) -> String {
    format!("{}{}", if is_estimated { "~" } else { "" }, grouped(count))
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

impl Analysis {
    pub fn new<'a>(
        fields: impl Iterator<Item = &'a Field>,
        report: &Report,
        traffic: Traffic,
        dataset: &Dataset,
    ) -> Self {
        let read_as = dataset.read_as();
        let column = |(field, report): (&Field, &ColumnReport)| Column {
            name: field.name().clone(),
            type_name: type_name(field.data_type(), read_as.is_some()),
            ndv: report.estimate.ndv,
            low: report.estimate.low,
            high: report.estimate.high,
            nulls: report.nulls,
            nulls_estimated: report.nulls_are_estimated,
            method: report.estimate.method,
            rows_sampled: report.rows_sampled,
        };
        Self {
            rows: report.rows,
            rows_estimated: report.rows_are_estimated,
            bytes_read: traffic.bytes,
            bytes_total: dataset.bytes,
            requests: traffic.requests,
            confidence: 0.9,
            columns: fields.zip(&report.columns).map(column).collect(),
            read_as,
            may_lack_columns: dataset.may_have_more_columns() && report.rows_are_estimated,
        }
    }

    pub fn render(&self, format: Format) -> Result<String> {
        Ok(match format {
            Format::Json => serde_json::to_string_pretty(self).map_err(|cause| exec_datafusion_err!("{cause}"))? + "\n",
            Format::Csv => {
                let lines: String = self.columns.iter().map(Column::csv_line).collect();
                format!("name,ndv,low,high,nulls,method,rows_sampled\n{lines}")
            }
            Format::Table => {
                let header = ["name", "type", "ndv", "low", "high", "nulls", "method", "rows_sampled"];
                format!("{}\n{}", aligned(&header, 2, self.columns.iter().map(Column::table_cells)), self.legend())
            }
        })
    }

    fn legend(&self) -> String {
        let (read, total) = (DecimalBytes(self.bytes_read), DecimalBytes(self.bytes_total));
        let has_marks = self.rows_estimated || self.columns.iter().any(|column| column.nulls_estimated);
        let lines = [
            Some(format!("{} rows; read {read} of {total}", marked(self.rows, self.rows_estimated))),
            self.read_as.as_ref().map(|read_as| format!("read as {}", printable(read_as))),
            Some(format!(
                "low and high are a 90% interval{}",
                if has_marks { "; ~ marks an estimated count" } else { "" }
            )),
            self.may_lack_columns
                .then(|| "keys that the sample did not meet are not listed; --exact finds them".to_string()),
        ];
        lines.into_iter().flatten().map(|line| line + "\n").collect()
    }
}

/// Some spreadsheets also split at semicolons, so those are quoted too.
fn csv_cell(text: &str) -> String {
    let text = inert_cell(text);
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
