//! What the planner can ask of a table's sampled rows, and the answers.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;

use super::lists::{ListSizes, Lists};
use crate::profile::KeyFrequencies;

/// Expressions name the table's bare columns.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Question {
    /// Of the key that `exprs` make, among the rows that pass `filters`.
    Frequencies {
        filters: Vec<Expr>,
        exprs: Vec<Expr>,
    },
    /// `exprs` for some rows that pass `filters`: if there is a `key`, those that are first by its hash.
    Values {
        filters: Vec<Expr>,
        key: Vec<Expr>,
        exprs: Vec<Expr>,
    },
    /// Each of `keys` for some rows that pass `filters`.
    KeyRows {
        filters: Vec<Expr>,
        keys: Vec<Vec<Expr>>,
    },
    Having(Having),
    Lists(Lists),
}

/// The share of groups that pass a condition.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Having {
    pub filters: Vec<Expr>,
    pub groups: Vec<Expr>,
    pub aggregates: Vec<Expr>,
    /// Over the groups and then the aggregates, as [`numbered`] names them.
    pub condition: Expr,
}

/// The name of a computed column.
pub(crate) fn numbered(place: usize) -> String {
    format!("#{place}")
}

#[derive(Debug)]
pub(crate) struct SampledValues {
    pub rows: RecordBatch,
    /// The hash of each row's key, in ascending order. Empty if no key was asked for.
    pub hashes: Vec<u64>,
}

/// Some of a table's rows, in random order.
#[derive(Debug)]
pub(crate) struct KeyRows {
    /// By key, and then by row. `None` where the key is null.
    pub keys: Vec<Vec<Option<u64>>>,
    /// Whether no row that passes is left out.
    pub is_whole: bool,
}

#[derive(Debug, Clone)]
pub(super) enum Answer {
    Frequencies(Arc<KeyFrequencies>),
    Values(Arc<SampledValues>),
    KeyRows(Arc<KeyRows>),
    Share(f64),
    Lists(Arc<ListSizes>),
    /// The sample cannot tell, or an expression fails on it.
    Unknown,
}

impl Answer {
    pub fn allocated_bytes(&self) -> usize {
        1024 + match self {
            Self::Frequencies(frequencies) => frequencies.allocated_bytes(),
            Self::Values(values) => values.rows.get_array_memory_size() + 8 * values.hashes.len(),
            Self::KeyRows(rows) => rows.keys.iter().map(|key| size_of_val(&key[..])).sum(),
            Self::Share(_) | Self::Lists(_) | Self::Unknown => 0,
        }
    }
}
