//! An analysis as a table for people, or as JSON or CSV for programs.

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use indicatif::DecimalBytes;
use serde::Serialize;
use serde_json::Value;

use crate::analysis::report::{Analysis, Counted, key_text};
use crate::cli::terminal::{aligned, grouped, inert_cell, printable};
use crate::estimator::Method;
use crate::sampler::{ColumnReport, GroupReport};

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Serialize)]
pub(super) struct Printed {
    rows: u64,
    rows_estimated: bool,
    bytes_read: u64,
    bytes_total: u64,
    requests: u64,
    /// The chance that `low` and `high` hold a column's NDV.
    confidence: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_as: Option<String>,
    /// With `--by` it is empty, and `groups` has them.
    columns: Vec<Column>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    by: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    groups: Option<Vec<Group>>,
    /// Why the table may have other columns.
    #[serde(skip)]
    unlisted: Option<&'static str>,
}

#[derive(Serialize)]
struct Group {
    /// A value for each of `by`.
    key: Vec<Value>,
    rows: u64,
    rows_estimated: bool,
    columns: Vec<Column>,
}

/// A number or a boolean as itself, and anything else as text.
fn key_value(keys: &dyn Array, row: usize) -> Result<Value> {
    let Some(text) = key_text(keys, row)? else { return Ok(Value::Null) };
    let is_bare =
        keys.data_type().is_integer() || keys.data_type().is_floating() || *keys.data_type() == DataType::Boolean;
    Ok(is_bare.then(|| text.parse().ok()).flatten().unwrap_or(Value::String(text)))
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

impl Printed {
    pub fn new(analysis: Analysis) -> Result<Self> {
        let Analysis { rows, rows_estimated, bytes_read, bytes_total, requests, read_as, by, .. } = analysis;
        let Analysis { counted, report, unlisted, .. } = analysis;
        let column = |(counted, report): (&Counted, &ColumnReport)| Column {
            name: counted.name.clone(),
            type_name: counted.type_name.clone(),
            ndv: report.estimate.ndv,
            low: report.estimate.low,
            high: report.estimate.high,
            nulls: report.nulls,
            nulls_estimated: report.nulls_are_estimated,
            method: report.estimate.method,
            rows_sampled: report.rows_sampled,
        };
        let group = |(row, GroupReport { rows, rows_are_estimated, columns }): (usize, &GroupReport)| {
            let key = report.keys.iter().map(|keys| key_value(keys, row)).collect::<Result<_>>()?;
            Ok(Group {
                key,
                rows: *rows,
                rows_estimated: *rows_are_estimated,
                columns: counted.iter().zip(columns).map(column).collect(),
            })
        };
        let mut groups: Vec<Group> = report.groups.iter().enumerate().map(group).collect::<Result<_>>()?;
        let whole_table = groups.pop_if(|_| by.is_empty());
        Ok(Self {
            rows,
            rows_estimated,
            bytes_read,
            bytes_total,
            requests,
            confidence: 0.9,
            groups: whole_table.is_none().then_some(groups),
            columns: whole_table.map(|table| table.columns).unwrap_or_default(),
            by,
            read_as,
            unlisted,
        })
    }

    /// Each column of each group, with the group's key.
    fn lines(&self) -> impl Iterator<Item = (&[Value], &Column)> {
        let grouped =
            self.groups.iter().flatten().flat_map(|group| group.columns.iter().map(|column| (&group.key[..], column)));
        self.columns.iter().map(|column| (&[][..], column)).chain(grouped)
    }

    pub fn render(&self, format: Format) -> Result<String> {
        Ok(match format {
            Format::Json => serde_json::to_string_pretty(self).map_err(|cause| exec_datafusion_err!("{cause}"))? + "\n",
            Format::Csv => {
                let cell = |value: &Value| match value {
                    Value::Null => String::new(),
                    Value::String(text) if text.is_empty() => "\"\"".to_string(),
                    Value::String(text) => csv_cell(text),
                    other => other.to_string(),
                };
                let line = |(key, column): (&[Value], &Column)| {
                    key.iter().map(|value| cell(value) + ",").collect::<String>() + &column.csv_line()
                };
                let keys: String = self.by.iter().map(|name| csv_cell(name) + ",").collect();
                format!(
                    "{keys}name,ndv,low,high,nulls,method,rows_sampled\n{}",
                    self.lines().map(line).collect::<String>()
                )
            }
            Format::Table => {
                let names = ["name", "type", "ndv", "low", "high", "nulls", "method", "rows_sampled"];
                let header = Vec::from_iter(self.by.iter().map(String::as_str).chain(names));
                let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
                let line =
                    |(key, column): (&[Value], &Column)| key.iter().map(cell).chain(column.table_cells()).collect();
                format!("{}\n{}", aligned(&header, self.by.len() + 2, self.lines().map(line)), self.legend())
            }
        })
    }

    fn legend(&self) -> String {
        let (read, total) = (DecimalBytes(self.bytes_read), DecimalBytes(self.bytes_total));
        let has_marks = self.rows_estimated || self.lines().any(|(_, column)| column.nulls_estimated);
        let lines = [
            Some(format!("{} rows; read {read} of {total}", marked(self.rows, self.rows_estimated))),
            self.read_as.as_ref().map(|read_as| format!("read as {}", printable(read_as))),
            Some(format!(
                "low and high are a 90% interval{}",
                if has_marks { "; ~ marks an estimated count" } else { "" }
            )),
            self.unlisted.map(String::from),
        ];
        lines.into_iter().flatten().map(|line| line + "\n").collect()
    }
}

/// Some spreadsheets also split at semicolons, so those are quoted too.
fn csv_cell(text: &str) -> String {
    let text = inert_cell(text);
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
