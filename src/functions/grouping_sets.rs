//! An aggregate's `GROUP BY` as the sampler takes it.

use datafusion::catalog::Session;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::powerset;
use datafusion::logical_expr::{self, Aggregate, Expr};
use datafusion::physical_expr::expressions::lit;

use crate::profile::KeyKind;
use crate::sampler::GroupingSet;
use crate::source::lineage::Lineage;

/// Each set has all the keys, with nulls for those that it leaves out, and then DataFusion's `__grouping_id`.
/// `None` if a key cannot be computed from a sampled row, or a set is given twice.
pub(super) fn grouping_sets(
    aggregate: &Aggregate,
    lineage: &Lineage,
    session: &dyn Session,
) -> Option<Vec<GroupingSet>> {
    const MAX_SETS: usize = 64;
    let compile = |key: &Expr| Lineage::compile(lineage.provider.as_ref(), lineage.resolve(key)?, session).ok();
    let fields = &aggregate.schema.fields()[..aggregate.schema.fields().len() - aggregate.aggr_expr.len()];
    let [Expr::GroupingSet(written)] = &aggregate.group_expr[..] else {
        let keys = aggregate.group_expr.iter().map(compile).collect::<Option<Vec<_>>>()?;
        return (keys.len() == fields.len()).then(|| vec![GroupingSet::of(keys)]);
    };
    let keys = written.distinct_expr();
    let (id_field, key_fields) =
        fields.split_last().filter(|(_, others)| others.len() == keys.len() && keys.len() < 64)?;
    let sets: Vec<Vec<&Expr>> = match written {
        logical_expr::GroupingSet::Rollup(keys) => {
            (0..=keys.len()).map(|length| keys[..length].iter().collect()).collect()
        }
        logical_expr::GroupingSet::Cube(keys) if keys.len() <= MAX_SETS.ilog2() as usize => powerset(keys).ok()?,
        logical_expr::GroupingSet::Cube(_) => return None,
        logical_expr::GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
    };
    let id_of = |set: &Vec<&Expr>| keys.iter().fold(0_u64, |id, key| id << 1 | u64::from(!set.contains(key)));
    let ids: Vec<_> = sets.iter().map(id_of).collect();
    if sets.is_empty() || sets.len() > MAX_SETS || (1..ids.len()).any(|place| ids[..place].contains(&ids[place])) {
        return None;
    }
    let padded = |(set, id): (&Vec<&Expr>, u64)| {
        let mut padded = Vec::new();
        for (key, field) in keys.iter().zip(key_fields) {
            padded.push(if set.contains(key) {
                compile(key)?
            } else {
                lit(ScalarValue::try_new_null(field.data_type()).ok()?)
            });
        }
        padded.push(lit(ScalarValue::from(id).cast_to(id_field.data_type()).ok()?));
        Some(GroupingSet { keys: padded, is_total: set.is_empty() })
    };
    sets.iter().zip(ids).map(padded).collect()
}

/// Whether a join finds two keys equal just when grouping does.
pub(super) fn is_safe_to_join_by(aggregate: &Aggregate) -> bool {
    let keys = aggregate.schema.fields().iter().rev().skip(aggregate.aggr_expr.len());
    keys.map(|key| key.data_type()).all(|key| KeyKind::of(key) != KeyKind::Float && !key.is_nested() && !key.is_null())
}
