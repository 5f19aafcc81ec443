//! Sort-merge joins on floats.
//!
//! The sort puts -0.0 before 0.0 and the merge takes them for equal. So where another key follows the
//! float, the merge passes rows that match, and which ones depends on the order of the keys.

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan};

use crate::profile::KeyKind;
use crate::source::lineage::any_node;

/// Whether some join of `query` may be a sort-merge join with a float among its keys.
pub(crate) fn may_merge_floats(query: &LogicalPlan, config: &ConfigOptions) -> Result<bool> {
    let has_float_key = |node: &LogicalPlan| {
        let LogicalPlan::Join(join) = node else { return false };
        let mut types = join.on.iter().filter_map(|(key, _)| key.get_type(join.left.schema()).ok());
        types.any(|data_type| KeyKind::of(&data_type) == KeyKind::Float)
    };
    Ok(!config.optimizer.prefer_hash_join && any_node(query, has_float_key)?)
}
