//! Statistics: collecting them, keeping them, and handing them to DataFusion.
//!
//! The [`Catalog`] keeps an `Entry` for each analysed column, and a table's `Snapshot` says whether
//! that still describes it. [`QueryStatistics`] is what one query knows of the rows that it scans.

mod analyze;
mod answer;
mod bounded;
mod catalog;
mod contents;
mod entry;
mod estimated_exec;
mod growth;
mod lists;
mod planned_scan;
mod probe;
mod provider;
mod query;
mod question;
mod row_samples;
mod scan;
mod show;
mod snapshot;
mod statement;
mod store;
mod version;

pub use analyze::ColumnNdv;
pub(crate) use analyze::{analyze_plan, analyze_table};
pub(crate) use catalog::{Catalog, StatisticsSession};
pub(crate) use estimated_exec::{EstimatedExec, Size};
pub(crate) use lists::{ListSizes, Lists, list_lengths};
pub(crate) use planned_scan::withhold_statistics;
pub(crate) use provider::NdvStatisticsProvider;
pub(crate) use query::QueryStatistics;
pub(crate) use question::{Having, KeyRows, SampledValues, numbered};
pub(crate) use scan::{Domain, ScanStatistics, width_by_type};
#[cfg(feature = "ballista")]
pub(crate) use show::NdvStats;
pub(crate) use show::{NdvStatsFunction, find_named, is_table};
pub(crate) use statement::{Statement, respect_explicit_pushdown, sql_dialect};
