//! Delta Lake tables. The `deltalake` crate reads the log and scans the table; we sample the files
//! that its scan would read.

mod factory;
mod table;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use deltalake::delta_datafusion::{DeltaScanExec, DeltaScanNext};

pub(crate) use factory::DeltaTables;
pub(crate) use table::{DeltaTable, has_log, pin_versions};

/// Whether `provider` is one of our tables, or one that a host has opened with the `deltalake` crate.
pub(crate) fn is_delta(provider: &dyn TableProvider) -> bool {
    provider.is::<DeltaTable>() || provider.is::<DeltaScanNext>()
}

/// The plan that reads a table's files, if `plan` is a Delta scan that returns all of their rows. One
/// with deletion vectors does not.
pub(crate) fn live_files(plan: &dyn ExecutionPlan) -> Option<&Arc<dyn ExecutionPlan>> {
    let keeps_every_row = plan.is::<DeltaScanExec>() && matches!(plan.cardinality_effect(), CardinalityEffect::Equal);
    plan.children().pop().filter(|_| keeps_every_row)
}
