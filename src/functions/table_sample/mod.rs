//! `TABLESAMPLE SYSTEM` and `BERNOULLI`, which DataFusion parses and then ignores.
//!
//! [`node`] stands for the [`clause`] while the logical optimiser runs. [`lower`] then turns it
//! into nodes that any query planner knows, and [`exec`] draws the rows.

mod clause;
mod exec;
mod lower;
mod node;

pub(crate) use exec::PlanTableSamples;
pub(crate) use lower::{lower_table_samples, needs_one_thread};
#[cfg(feature = "ballista")]
pub(crate) use node::TableSample;
pub(crate) use node::{RestoreTableSamples, TableSamplePlanner};
