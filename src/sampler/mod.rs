//! What to read of a table, and when to stop. It names no format, and serves every caller.
//!
//! A table is made of *parts*: files or row groups. A *block* is a run of neighbouring rows, about a
//! page. A *target* is an expression whose values are counted, and a *cell* is one target in one
//! group. A request without `GROUP BY` has one group.
//!
//! 1. [`groups`] finds the groups, and the parts that hold their rows.
//! 2. [`plan`] sorts the parts into *strata* of like ones, and cuts those into blocks. [`cost`] weighs
//!    each step from here on against a full scan.
//! 3. In each round, every cell's [`design`] asks for blocks, [`reader`] reads each of them once, and
//!    the estimator scores all that was seen as one batch.
//! 4. [`full_scan`] counts the cells that are small, or that a sample would not save half of the reading for.

mod cell;
mod cost;
mod counts;
mod design;
mod exchange;
mod full_scan;
mod groups;
mod job;
mod layout;
mod ledger;
mod passing_rows;
mod picker;
mod plan;
mod reader;
mod request;
mod row_sample;
mod rows;
mod sampling;
mod stratify;
mod stratum;
mod struct_fields;
mod target;
mod witness;

use std::sync::Arc;

use datafusion::common::Result;
use rayon::prelude::*;

pub(crate) use exchange::{CountedBlock, Received};
pub(crate) use request::{ColumnReport, Cutoff, GroupReport, GroupingSet, Report, Request, SampleSize, Settings};
pub(crate) use rows::{Kept, RowChoice, RowsFor, SampledRows, representative_rows, system_sample};
pub(crate) use target::{Expression, Target};

use crate::source::{Table, Unseekable, signals};
use crate::threads::off_runtime;
use groups::{Census, Forecast};
use job::{Approach, Job};
use ledger::Ledger;
use plan::Plan;

/// About the most values that the cells of one round hold. Other plans wait for a later round.
const MAX_ROUND_VALUES: u64 = 6 << 20;

#[derive(Debug, Clone)]
pub(crate) struct Sampler {
    pub settings: Settings,
}

impl Sampler {
    pub async fn sample(&self, table: &Table, request: &Request) -> Result<Report> {
        let job = Job::new(table, request, &self.settings)?;
        match run(&job, job.approach()).await {
            // The planner would rather go without than wait for a whole table.
            Err(error) if signals::<Unseekable>(&error) && !job.is_for_planning() => {
                run(&job, Approach::Stream(job.limits_for_a_stream())).await
            }
            outcome => outcome,
        }
    }

    /// Whether sampling a request's groups would save much of what a scan reads. It takes a look at the keys.
    pub async fn is_worth_sampling(&self, table: &Table, request: &Request) -> Result<bool> {
        let job = Job::new(table, request, &self.settings)?;
        Ok(matches!(job.approach(), Approach::Blocks) && Forecast::make(&job).await?.is_worth_sampling(&job))
    }

    /// Counts one share of the blocks that [`Self::sample`] plans to read for a request without groups,
    /// so that a sampler that has received all of the shares gives the same answer without reading them.
    pub async fn count_share(
        &self,
        table: &Table,
        request: &Request,
        share: usize,
        shares: usize,
    ) -> Result<Vec<CountedBlock>> {
        let job = Job::new(table, request, &self.settings)?;
        let mut blocks = Vec::new();
        if let Approach::Blocks = job.approach() {
            let mut ledger = Ledger::new(&job, Census::of_whole_table(&job));
            for targets in job.target_batches() {
                let mut plans = plan::plans(&job, &mut ledger, targets).await?;
                plans.iter_mut().for_each(|plan| plan.settle(&job, &mut ledger));
                match reader::count_share(&job, &mut plans, share, shares).await {
                    Err(error) if signals::<Unseekable>(&error) => return Ok(Vec::new()),
                    counted => blocks.extend(counted?),
                }
            }
        }
        Ok(blocks)
    }
}

async fn run(job: &Arc<Job>, approach: Approach) -> Result<Report> {
    let census = match approach {
        Approach::Blocks => Census::take(job).await?,
        _ => None,
    };
    let ledger = match (census, approach) {
        (Some(census), _) => {
            let mut ledger = Ledger::new(job, census);
            for targets in job.target_batches() {
                let plans = plan::plans(job, &mut ledger, targets).await?;
                ledger = sample_in_rounds(job, plans, ledger).await?;
            }
            full_scan::count_the_rest(job, &mut ledger).await?;
            ledger
        }
        (None, Approach::Rows(quota)) => row_sample::sample(job, quota).await?,
        (None, Approach::Stream(limits)) => full_scan::count_all(job, limits).await?,
        (None, Approach::Blocks) => full_scan::count_all(job, job.limits()).await?,
    };
    let job = Arc::clone(job);
    off_runtime(move || ledger.into_report(&job)).await
}

/// Reads and scores until each cell of `plans` is in `ledger`: estimated, due for a full scan, or cut off.
async fn sample_in_rounds(job: &Arc<Job>, mut plans: Vec<Plan>, mut ledger: Ledger) -> Result<Ledger> {
    plans.iter_mut().for_each(|plan| plan.settle(job, &mut ledger));
    loop {
        plans.retain(|plan| !plan.cells.is_empty());
        if plans.is_empty() {
            return Ok(ledger);
        }
        let mut values = 0;
        let fits = |plan: &&Plan| {
            let has_room = values < MAX_ROUND_VALUES;
            values += plan.values_after_a_round();
            has_room
        };
        let admitted = plans.iter().take_while(fits).count();
        reader::read_round(job, &mut plans[..admitted]).await?;
        for plan in plans.iter_mut().filter(|plan| plan.has_refuted_sets()) {
            *plan = plan.by_rows(job, &ledger).await?;
        }
        let job = Arc::clone(job);
        (plans, ledger) = off_runtime(move || {
            score(&job, &mut plans)?;
            ledger.cut_off(&job, plans.iter().flat_map(|plan| &plan.cells));
            plans.iter_mut().for_each(|plan| plan.settle(&job, &mut ledger));
            Ok((plans, ledger))
        })
        .await?;
    }
}

/// Scores all that has new blocks as one batch, and asks each design for its next step.
fn score(job: &Job, plans: &mut [Plan]) -> Result<()> {
    let mut trials: Vec<_> = plans.iter_mut().flat_map(Plan::trials).filter(|trial| trial.has_news()).collect();
    let observations: Vec<_> = trials.par_iter_mut().with_max_len(1).map(|trial| trial.observe(job)).collect();
    let scores = job.settings.estimator.score(&observations)?;
    for ((trial, observation), scored) in trials.into_iter().zip(observations).zip(scores) {
        trial.advance(job, observation.sample, scored);
    }
    Ok(())
}

impl From<crate::Error> for datafusion::error::DataFusionError {
    fn from(error: crate::Error) -> Self {
        Self::Execution(error.to_string())
    }
}
