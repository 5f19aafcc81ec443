//! An analysis as a table for people, or as JSON or CSV for programs.

use datafusion::common::{Result, exec_datafusion_err};
use indicatif::DecimalBytes;
use serde::Serialize;

use crate::cli::terminal::{aligned, grouped, inert_cell};
use crate::estimator::Method;
use crate::sampler::{ColumnReport, Report};
use crate::source::Traffic;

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
    columns: Vec<Column>,
}

#[derive(Serialize)]
struct Column {
    name: String,
    ndv: u64,
    low: Option<u64>,
    high: Option<u64>,
    nulls: u64,
    method: Method,
    rows_sampled: u64,
}

const HEADER: [&str; 7] = ["name", "ndv", "low", "high", "nulls", "method", "rows_sampled"];

impl Column {
    fn cells(&self, name: String, number: fn(u64) -> String) -> Vec<String> {
        let optional = |count: Option<u64>| count.map(number).unwrap_or_default();
        vec![
            name,
            number(self.ndv),
            optional(self.low),
            optional(self.high),
            number(self.nulls),
            self.method.to_string(),
            number(self.rows_sampled),
        ]
    }
}

impl Analysis {
    pub fn new(
        names: impl Iterator<Item = String>,
        report: &Report,
        Traffic { requests, bytes: bytes_read }: Traffic,
        bytes_total: u64,
    ) -> Self {
        let column = |(name, &ColumnReport { estimate, nulls, rows_sampled })| Column {
            name,
            ndv: estimate.ndv,
            low: estimate.low,
            high: estimate.high,
            nulls,
            method: estimate.method,
            rows_sampled,
        };
        let columns = names.zip(&report.columns).map(column).collect();
        Self {
            rows: report.rows,
            rows_estimated: report.rows_are_estimated,
            bytes_read,
            bytes_total,
            requests,
            columns,
        }
    }

    pub fn render(&self, format: Format) -> Result<String> {
        Ok(match format {
            Format::Json => serde_json::to_string_pretty(self).map_err(|cause| exec_datafusion_err!("{cause}"))? + "\n",
            Format::Csv => {
                let rows = self
                    .columns
                    .iter()
                    .map(|column| column.cells(csv_cell(&column.name), |count| count.to_string()).join(",") + "\n");
                HEADER.join(",") + "\n" + &rows.collect::<String>()
            }
            Format::Table => {
                let table =
                    aligned(&HEADER, self.columns.iter().map(|column| column.cells(column.name.clone(), grouped)));
                let (about, read, total) = (
                    if self.rows_estimated { "about " } else { "" },
                    DecimalBytes(self.bytes_read),
                    DecimalBytes(self.bytes_total),
                );
                format!("{table}\n{about}{} rows; read {read} of {total}\n", grouped(self.rows))
            }
        })
    }
}

/// Some spreadsheets also split at semicolons, so those are quoted too.
fn csv_cell(text: &str) -> String {
    let text = inert_cell(text);
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
