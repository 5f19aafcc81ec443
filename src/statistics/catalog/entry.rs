//! The statistics of one column or column group, and their stored form. `docs/formats.md`
//! describes it.

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};

use super::growth::{FileSet, Manifest};
use crate::estimator::{Estimate, Method};
use crate::sampler::ColumnReport;

/// An entry is written in the first version that can hold it, so that older releases read what they can.
const FORMAT_VERSION: u64 = 2;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    format_version: u64,
    /// Where the table's files are, for people who read the catalog.
    table: String,
    /// A hash of the data that was sampled.
    pub data_version: String,
    /// One name, or a group's in the table's order.
    pub columns: Vec<String>,
    #[serde(flatten)]
    pub estimate: Estimate,
    pub nulls: u64,
    pub row_count: u64,
    pub rows_sampled: u64,
    analyzed_at: String,
    /// Whether the planner collected it, and nobody asked for it.
    #[serde(default, rename = "automatic", skip_serializing_if = "std::ops::Not::not")]
    pub is_automatic: bool,
    /// Absent for a table that is neither files nor batches, and in entries of earlier releases.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files: Option<Manifest>,
}

pub(crate) enum Unreadable {
    /// Written by a later release.
    Newer(u64),
    Damaged(String),
}

impl Entry {
    pub fn new(table: &str, data_version: &str, columns: Vec<String>, row_count: u64, report: ColumnReport) -> Self {
        let is_new = report.estimate.method == Method::Sketch || report.estimate.high > Some(row_count);
        Self {
            format_version: if is_new { 2 } else { 1 },
            table: table.to_string(),
            data_version: data_version.to_string(),
            columns,
            estimate: report.estimate,
            nulls: report.nulls,
            row_count,
            rows_sampled: report.rows_sampled,
            analyzed_at: Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
            is_automatic: false,
            files: None,
        }
    }

    /// The entry as it would be for `files`, if they have grown a little from its own.
    pub fn scaled_to(mut self, files: &FileSet) -> Option<Self> {
        let then = self.files.as_mut()?;
        then.rows = Some(self.row_count);
        let growth = files.growth_since(then)?;
        // A key gains a value with each row, and a column whose values all recur gains none.
        let uniqueness = self.estimate.ndv as f64 / (self.row_count - self.nulls).max(1) as f64;
        let scaled = |count: u64, factor: f64| (count as f64 * factor).round() as u64;
        self.estimate.ndv = scaled(self.estimate.ndv, growth.powf(uniqueness.min(1.0)));
        (self.row_count, self.nulls) = (scaled(self.row_count, growth), scaled(self.nulls, growth));
        Some(self)
    }

    pub fn parse(json: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Versioned {
            format_version: u64,
        }
        let damaged = |cause: serde_json::Error| Unreadable::Damaged(cause.to_string());
        match serde_json::from_slice::<Versioned>(json).map_err(damaged)?.format_version {
            1..=FORMAT_VERSION => {}
            0 => return Err(Unreadable::Damaged("its format version is 0".to_string())),
            newer => return Err(Unreadable::Newer(newer)),
        }
        let entry: Self = serde_json::from_slice(json).map_err(damaged)?;
        let Estimate { ndv, low, high, .. } = entry.estimate;
        // Since version 2 the interval may reach above a row count that is itself an estimate.
        let most = high.filter(|_| entry.format_version == 1).unwrap_or(ndv);
        let in_order = [low.unwrap_or(ndv), ndv, high.unwrap_or(ndv)].is_sorted()
            && most <= entry.row_count
            && entry.nulls <= entry.row_count;
        if !in_order || entry.columns.is_empty() || entry.analyzed_at().is_none() {
            return Err(Unreadable::Damaged("its fields contradict each other".to_string()));
        }
        Ok(entry)
    }

    /// `a`, or `(c, d)` for a group.
    pub fn name(&self) -> String {
        if let [only] = &self.columns[..] { only.clone() } else { format!("({})", self.columns.join(", ")) }
    }

    /// In milliseconds since 1970.
    pub fn analyzed_at(&self) -> Option<i64> {
        DateTime::parse_from_rfc3339(&self.analyzed_at).ok().map(|time| time.timestamp_millis())
    }
}
