//! Counting all that a sample has left unread, together with what it has read.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::block_reader::{BlockKind, BlockReader};
use super::column_counter::ColumnCounter;
use super::target::Projection;
use crate::profile::{Distinct, Limits, non_null_keys};
use crate::source::{Alignment, Block, unseekable};
use crate::threads::off_runtime;

/// About the rows that are decoded at once, and those that are hashed at once.
const WINDOW_ROWS: f64 = 250_000.0;
const SLICE_ROWS: usize = 8192;
const WINDOWS_AT_ONCE: usize = 12;

pub(super) struct FullCount {
    limits: Limits,
    targets: usize,
    /// Sets of a count for each target. A thread takes one while it adds a window.
    idle: Mutex<Vec<Vec<Distinct>>>,
    memory: MemoryReservation,
}

impl FullCount {
    pub fn new(limits: Limits, targets: usize, memory: MemoryReservation) -> Arc<Self> {
        Arc::new(Self { limits, targets, idle: Mutex::default(), memory })
    }

    fn with_counts<T>(&self, add: impl FnOnce(&mut [Distinct]) -> Result<T>) -> Result<T> {
        let taken = self.idle.lock().pop();
        let mut counts = taken.unwrap_or_else(|| (0..self.targets).map(|_| Distinct::new(self.limits)).collect());
        let bytes = |counts: &[Distinct]| counts.iter().map(Distinct::allocated_bytes).sum::<usize>();
        let (before, outcome) = (bytes(&counts), add(&mut counts)?);
        self.memory.try_grow(bytes(&counts))?;
        self.memory.shrink(before);
        self.idle.lock().push(counts);
        Ok(outcome)
    }

    /// Adds every slot of `reader`: from `counters` those that it has taken, and the rest from the
    /// table. Returns the rows of the rest that pass the filter.
    pub async fn add(self: &Arc<Self>, reader: &BlockReader, counters: Vec<Arc<ColumnCounter>>) -> Result<u64> {
        let projection =
            Arc::new(Projection::new(counters.iter().map(|counter| &counter.target), reader.filter.as_ref())?);
        let all = Arc::clone(self);
        let add_sampled = move |counts: &mut [Distinct]| {
            for (count, counter) in counts.iter_mut().zip(counters) {
                count.add(&[], counter.rows());
                counter.keys().iter().for_each(|keys| count.add(keys, 0));
            }
            Ok(())
        };
        off_runtime(move || all.with_counts(add_sampled)).await?;
        let left = Vec::from_iter(
            (0..reader.slots.count()).filter(|&slot| reader.picker.last_taken_in(slot..slot + 1).is_none()),
        );
        let window_units = reader.source.size().map_or(1, |size| size.units_for(WINDOW_ROWS)).min(4 << 20);
        let slots_at_once = match reader.kind {
            BlockKind::Rows(_) => {
                (window_units.saturating_mul(reader.slots.count()) / reader.slots.units().max(1)).max(1)
            }
            BlockKind::ValueSet { .. } => 1,
        };
        let add_window = async |slots: &[u64]| {
            let (block, all, projection) =
                (read(reader, slots, &projection.columns).await?, Arc::clone(self), Arc::clone(&projection));
            off_runtime(move || Ok((block.units, all.with_counts(|counts| add_block(&block, &projection, counts))?)))
                .await
        };
        let windows: Vec<_> = left.chunks(slots_at_once as usize).map(add_window).collect();
        let sum = async |all: (u64, u64), (units, rows): (u64, u64)| Ok((all.0 + units, all.1 + rows));
        let (units, passing_rows) =
            stream::iter(windows).buffer_unordered(WINDOWS_AT_ONCE).try_fold((0, 0), sum).await?;
        // A sampled block may have been only a part of its pages.
        if units + reader.progress.units == reader.slots.units() { Ok(passing_rows) } else { Err(unseekable()) }
    }

    pub fn finish(&self) -> Vec<Distinct> {
        let mut all = Vec::from_iter((0..self.targets).map(|_| Distinct::new(self.limits)));
        for counts in self.idle.lock().drain(..) {
            all.iter_mut().zip(counts).for_each(|(all, count)| all.merge(count));
        }
        all
    }
}

/// A set of values stands in for its rows unless it is in doubt.
async fn read(reader: &BlockReader, slots: &[u64], columns: &[usize]) -> Result<Block> {
    let alignment = match reader.kind {
        BlockKind::Rows(Alignment::Pages { lead, .. }) => Alignment::Pages { lead, most_rows: u64::MAX },
        BlockKind::Rows(Alignment::NearbyPages { lead, .. }) => Alignment::NearbyPages { lead, most_rows: u64::MAX },
        BlockKind::Rows(Alignment::Exact) => Alignment::Exact,
        BlockKind::ValueSet { column } => {
            let part = reader.slots.part(slots[0]);
            if reader.source.evidence(column).is_some_and(|evidence| !evidence.chunks[part].is_categorical)
                && let Some(set) = reader.source.read_value_set(part, column).await?
            {
                return Ok(set);
            }
            Alignment::Exact
        }
    };
    reader.read_rows(slots, columns, alignment).await
}

/// Returns the rows that pass the filter.
fn add_block(block: &Block, projection: &Projection, counts: &mut [Distinct]) -> Result<u64> {
    let mut passing_rows = 0;
    counts.iter_mut().for_each(|count| count.add(&[], block.set_of_rows.unwrap_or(0)));
    for batch in &block.batches {
        for start in (0..batch.num_rows()).step_by(SLICE_ROWS) {
            let slice = projection.passing(&batch.slice(start, SLICE_ROWS.min(batch.num_rows() - start)))?;
            passing_rows += slice.num_rows() as u64;
            for (target, count) in counts.iter_mut().enumerate() {
                let keys = non_null_keys(&projection.values(target, &slice)?)?;
                count.add(&keys, if block.set_of_rows.is_some() { 0 } else { keys.len() as u64 });
            }
        }
    }
    Ok(passing_rows)
}
