//! The three aggregates' names, arguments and help.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{DocSection, Documentation, Expr};

use super::arguments::Rate;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Count,
    Bounds,
    FromSample,
}

impl Function {
    pub const ALL: [Self; 3] = [Self::Count, Self::Bounds, Self::FromSample];

    pub fn name(self) -> &'static str {
        match self {
            Self::Count => "approx_ndv_sampled",
            Self::Bounds => "approx_ndv_sampled_bounds",
            Self::FromSample => "ndv_from_sample",
        }
    }

    /// Checks a call's arguments, and returns its rate if it gives one.
    pub(super) fn rate(self, arguments: &[Expr]) -> Result<Option<Rate>> {
        #[expect(deprecated, reason = "SQL still plans `*` as this")]
        if arguments.iter().any(|argument| matches!(argument, Expr::Wildcard { .. })) {
            let name = self.name();
            return plan_err!(
                "{name} takes a column, not *; to count distinct rows, list their columns: {name}(struct(a, b))"
            );
        }
        let rate = arguments.get(1).filter(|_| self != Self::FromSample).map(|rate| rate.clone().unalias());
        rate.map(|rate| Rate::new(self.name(), rate.as_literal(), &rate)).transpose()
    }

    pub(super) fn documentation(self) -> Documentation {
        const RATE: (&str, &str) =
            ("rate", "Optional. The share of the rows to sample: a constant in (0, 1]. 1 counts exactly.");
        let (description, syntax, second) = match self {
            Self::Count => (
                "Estimates the number of distinct non-null values from a sample. On a table of files, most of the table is never read. Rows that stream past anyway are all counted.",
                "approx_ndv_sampled(expression [, rate])",
                RATE,
            ),
            Self::Bounds => (
                "Like approx_ndv_sampled, but returns a struct of ndv, low, high and method. low and high are a 90% interval.",
                "approx_ndv_sampled_bounds(expression [, rate])",
                RATE,
            ),
            Self::FromSample => (
                "Estimates the number of distinct non-null values in a table, of which the input is already a uniform sample.",
                "ndv_from_sample(expression, population_rows)",
                ("population_rows", "The rows of the whole table or group, nulls included."),
            ),
        };
        let section = DocSection { include: true, label: "Approximate Functions", description: None };
        Documentation::builder(section, description, syntax)
            .with_argument("expression", "The values to count, of any type that COUNT(DISTINCT) takes.")
            .with_argument(second.0, second.1)
            .build()
    }
}
