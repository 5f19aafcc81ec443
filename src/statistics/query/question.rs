//! What the planner can ask of a table. All answers, of whatever type, share one cache.

use std::any::Any;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr_common::physical_expr::{DynEq, DynHash};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::effort::Effort;
use super::sample::{Opened, Probe};

/// Its expressions name the table's bare columns.
pub(super) trait Question: Debug + Eq + Hash + Send + Sync + 'static {
    type Answer: Send + Sync + 'static;

    /// Whether a plan that has to guess the answer could be far worse than the written one.
    const IS_URGENT: bool = false;

    /// What can be said without reading a row, and the greatest effort that would say no more.
    fn guess(&self, _table: &Opened) -> (Option<Self::Answer>, Effort) {
        (None, Effort::Footers)
    }

    fn needs(&self) -> Needs<'_> {
        Needs::default()
    }

    /// `None` if the sample cannot tell, or an expression fails on it: whether one does is for the query to
    /// find. Only a failure to read is an error.
    fn answer(&self, _probe: &Probe) -> impl Future<Output = Result<Option<Self::Answer>>> + Send {
        async { Ok(None) }
    }

    fn allocated_bytes(_answer: &Self::Answer) -> usize {
        0
    }
}

/// The rows that a question is answered on.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Needs<'a> {
    pub filters: &'a [Expr],
    /// What it computes for the rows that pass.
    pub exprs: &'a [Expr],
}

/// An answer, and the greatest effort that it stands for.
#[derive(Debug, Clone)]
pub(crate) struct Known {
    answer: Option<Arc<dyn Any + Send + Sync>>,
    pub(super) effort: Effort,
    pub(super) bytes: usize,
}

impl Known {
    pub(super) fn new<Q: Question>(answer: Option<Q::Answer>, effort: Effort) -> Self {
        const OVERHEAD_BYTES: usize = 1024;
        let bytes = OVERHEAD_BYTES + answer.as_ref().map_or(0, Q::allocated_bytes);
        Self { answer: answer.map(|answer| Arc::new(answer) as _), effort, bytes }
    }

    pub(super) fn answer<Q: Question>(self) -> Option<Arc<Q::Answer>> {
        self.answer?.downcast().ok()
    }

    /// This, or where a sample could not tell, the `earlier` answer at this one's effort.
    pub(super) fn or(self, earlier: Option<Self>) -> Self {
        earlier
            .filter(|_| self.answer.is_none())
            .map_or(self.clone(), |earlier| Self { effort: self.effort, ..earlier })
    }

    /// That nothing is known at this `effort`.
    pub(super) fn nothing(effort: Effort) -> Self {
        Self { answer: None, effort, bytes: 0 }
    }
}

/// A [`Question`] without its type.
pub(super) trait AnyQuestion: Debug + DynEq + DynHash + Any + Send + Sync {
    fn footers_say(&self, table: &Opened) -> Known;

    fn rows_needed(&self) -> Needs<'_>;

    fn sample_says<'a>(&'a self, probe: &'a Probe) -> BoxFuture<'a, Result<Known>>;
}

impl<Q: Question> AnyQuestion for Q {
    fn footers_say(&self, table: &Opened) -> Known {
        let (answer, effort) = self.guess(table);
        Known::new::<Q>(answer, effort)
    }

    fn rows_needed(&self) -> Needs<'_> {
        self.needs()
    }

    fn sample_says<'a>(&'a self, probe: &'a Probe) -> BoxFuture<'a, Result<Known>> {
        async move { Ok(Known::new::<Q>(self.answer(probe).await?, probe.effort)) }.boxed()
    }
}

/// A question as a key.
#[derive(Debug, Clone)]
pub(crate) struct Asked(pub(super) Arc<dyn AnyQuestion>);

impl Asked {
    pub(super) fn downcast_ref<Q: Question>(&self) -> Option<&Q> {
        (self.0.as_ref() as &dyn Any).downcast_ref()
    }
}

impl PartialEq for Asked {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ref().dyn_eq(other.0.as_ref() as &dyn Any)
    }
}

impl Eq for Asked {}

impl Hash for Asked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.as_ref().dyn_hash(state);
    }
}
