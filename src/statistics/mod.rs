//! Statistics: collecting them, keeping them, and handing them to DataFusion.
//!
//! The [`catalog`] keeps what a session knows of its tables, and [`analyze`] fills it on request.
//! [`query`] is what one statement knows of the rows that it scans, and samples what is worth adding.
//! [`exec`] and [`provider`] state the results where DataFusion's rules look for them.

mod analyze;
mod catalog;
mod exec;
mod provider;
mod query;
mod show;

pub use analyze::ColumnNdv;
pub(crate) use analyze::{analyze_plan, analyze_table};
pub(crate) use catalog::{Catalog, StatisticsSession};
pub(crate) use exec::{EstimatedExec, Size};
pub(crate) use provider::NdvStatisticsProvider;
pub(crate) use query::*;
#[cfg(feature = "ballista")]
pub(crate) use show::NdvStats;
pub(crate) use show::{NdvStatsFunction, find_named, find_table, is_table, statistics_of};
