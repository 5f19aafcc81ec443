//! `RESET ndv.name`. DataFusion resets only its own settings.

use datafusion::config::ExtensionOptions;
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};

use crate::options::NdvOptions;

/// `plan`, or the `SET` that does its work if it resets one of our settings.
pub(crate) fn with_reset_as_set(plan: LogicalPlan) -> LogicalPlan {
    match plan {
        LogicalPlan::Statement(Statement::ResetVariable(reset)) if reset.variable.starts_with("ndv.") => {
            let default = NdvOptions::default().entries().into_iter().find(|entry| entry.key == reset.variable);
            // A name that is no setting's gets the error of `SET`, which lists them.
            let value = default.and_then(|entry| entry.value).unwrap_or_else(|| "none".to_string());
            LogicalPlan::Statement(Statement::SetVariable(SetVariable { variable: reset.variable, value }))
        }
        other => other,
    }
}
