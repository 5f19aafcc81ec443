//! Finding every group, and the slots that hold its rows.
//!
//! Partition values and constant chunks give a part's one group for nothing. A dictionary gives a
//! part's groups but not their sizes, which is enough for groups that are plainly large. Failing
//! those, the key columns are read.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_empty_array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::grouping::{Grouping, tally};
use crate::profile::non_null_keys;
use crate::random::{Draws, stream};
use crate::sampler::target::Projection;
use crate::sampler::witness::Witness;
use crate::source::evidence::{Chunk, Evidence};
use crate::source::positions::{pieces, starts, windows};
use crate::threads::off_runtime;

const READS_AT_ONCE: usize = 16;
/// The slots whose keys are read to see which groups are plainly large.
const PILOT_SLOTS: usize = 12;

/// Neighbouring slots that may hold rows of a group, and those rows if they are known.
pub(super) type Stretch = (Range<u64>, Option<u64>);

pub(super) struct Census {
    part_starts: Vec<u64>,
    /// The first slot of each part, and then the number of slots.
    slot_starts: Vec<u64>,
    slot_rows: u64,
    /// A slot's place in the order that all groups read their slots in depends on this.
    phase: f64,
    /// By group, in ascending order.
    pub groups: Vec<Vec<Stretch>>,
}

/// The groups of one part.
#[derive(Clone)]
enum Found {
    Unknown,
    /// All of its rows are in this group, or fail the filter.
    Constant(Option<usize>),
    Listed(Vec<usize>),
    /// For each of its slots, each group's rows.
    Counted(Vec<Vec<(usize, u64)>>),
}

/// The columns that keys and filter read, and what the footers say of them.
pub(super) struct KeyColumns {
    projection: Arc<Projection>,
    evidence: Vec<Arc<Evidence>>,
}

impl KeyColumns {
    pub fn new(grouping: &Grouping) -> Result<Self> {
        let projection = Arc::new(grouping.projection(false)?);
        let source = &grouping.table.source;
        let unknown = || {
            Arc::new(Evidence { chunks: source.parts().iter().copied().map(Chunk::unknown).collect(), key_range: None })
        };
        let evidence =
            projection.columns.iter().map(|&column| source.evidence(column).unwrap_or_else(unknown)).collect();
        Ok(Self { projection, evidence })
    }

    /// The places of those that have more than one value in `part`, nulls included.
    pub fn varying(&self, part: usize) -> Vec<usize> {
        let is_constant = |evidence: &Evidence| {
            let chunk = &evidence.chunks[part];
            chunk.value_set_bytes == Some(0) && [Some(0), Some(chunk.part.units)].contains(&chunk.non_null_rows)
        };
        (0..self.evidence.len()).filter(|&place| !is_constant(&self.evidence[place])).collect()
    }

    /// Whether a part's groups follow from one short list. Two lists would not say which pairs occur.
    fn can_list(&self, part: usize) -> bool {
        let is_short = |place: usize| {
            let chunk = &self.evidence[place].chunks[part];
            chunk.value_set_bytes.is_some_and(|bytes| bytes <= chunk.part.units.max(1024))
        };
        match self.varying(part)[..] {
            [] => true,
            [only] => is_short(only),
            _ => false,
        }
    }

    /// A row for each combination of values in `part`. `None` if a list cannot be used.
    pub async fn listed_rows(&self, grouping: &Grouping, part: usize) -> Result<Option<RecordBatch>> {
        let (table, mut lists) = (&grouping.table, Vec::<(ArrayRef, bool)>::new());
        for (&column, evidence) in self.projection.columns.iter().zip(&self.evidence) {
            let (chunk, data_type) = (&evidence.chunks[part], table.schema.field(column).data_type());
            let values = match chunk.non_null_rows {
                Some(0) => Some(new_empty_array(data_type)),
                _ => table.source.read_value_set(part, column).await?.map(|set| Arc::clone(set.batches[0].column(0))),
            };
            let Some(values) = values else { return Ok(None) };
            lists.push((values, chunk.non_null_rows < Some(chunk.part.units)));
        }
        let rows = lists.iter().map(|(values, has_null)| values.len() + usize::from(*has_null)).max().unwrap_or(1);
        let spread = |(values, has_null): &(ArrayRef, bool)| {
            let length = values.len() + usize::from(*has_null);
            take(
                values,
                &UInt32Array::from_iter(
                    (0..rows).map(|row| Some((row % length.max(1)) as u32).filter(|&at| at < values.len() as u32)),
                ),
                None,
            )
        };
        let (schema, options) = (
            Arc::new(table.schema.project(&self.projection.columns)?),
            RecordBatchOptions::new().with_row_count(Some(rows)),
        );
        Ok(Some(RecordBatch::try_new_with_options(
            schema,
            lists.iter().map(spread).collect::<Result<_, _>>()?,
            &options,
        )?))
    }

    pub fn groups_of(&self, grouping: &Grouping, rows: &RecordBatch) -> Result<Vec<(usize, u64)>> {
        Ok(tally(&grouping.assign(&self.projection, rows)?.1))
    }
}

impl Census {
    pub async fn take(grouping: &Arc<Grouping>) -> Result<Self> {
        let (table, keys) = (&grouping.table, Arc::new(KeyColumns::new(grouping)?));
        let parts = table.source.parts();
        let mut slot_rows = (grouping.settings.sample_rows / 32).max(1);
        let counted = Projection::new(&grouping.request.counted.targets, None)?.columns;
        if let Some((lead, longest)) =
            table.heaviest(&counted).zip((0..parts.len()).max_by_key(|&part| parts[part].units))
        {
            slot_rows = slot_rows.max(table.source.page_rows(longest, lead).await?.min(1 << 20));
        }
        let mut census = Self {
            part_starts: starts(parts.iter().map(|part| part.units)),
            slot_starts: starts(parts.iter().map(|part| ((part.units + slot_rows / 2) / slot_rows).max(1))),
            slot_rows,
            phase: stream(grouping.settings.seed, 0).unit(),
            groups: Vec::new(),
        };
        let mut found = listed(grouping, &keys).await?;
        let large = census.plainly_large(grouping, &keys, &found).await?;
        let is_enough = |found: &Found| match found {
            Found::Listed(groups) => groups.iter().all(|&group| large[group]),
            other => !matches!(other, Found::Unknown),
        };
        let unknown = Vec::from_iter((0..parts.len()).filter(|&part| !is_enough(&found[part])));
        let reads = Vec::from_iter(unknown.iter().map(|&part| census.count_part(grouping, &keys, part)));
        let (mut counted, memory) = (stream::iter(reads).buffered(READS_AT_ONCE / 2), grouping.reservation());
        for &part in &unknown {
            let slots = counted.try_next().await?.unwrap_or_default();
            memory.try_grow(slots.iter().map(Vec::len).sum::<usize>() * 2 * size_of::<Stretch>())?;
            found[part] = Found::Counted(slots);
        }
        drop(counted);
        census.groups = census.by_group(found, grouping.len());
        Ok(census)
    }

    fn by_group(&self, found: Vec<Found>, count: usize) -> Vec<Vec<Stretch>> {
        let mut groups = vec![Vec::new(); count];
        for (part, found) in found.into_iter().enumerate() {
            let (slots, rows) = (
                self.slot_starts[part]..self.slot_starts[part + 1],
                self.part_starts[part + 1] - self.part_starts[part],
            );
            match found {
                Found::Unknown | Found::Constant(None) => {}
                Found::Constant(Some(group)) => groups[group].push((slots, Some(rows))),
                Found::Listed(listed) => listed.into_iter().for_each(|group| groups[group].push((slots.clone(), None))),
                Found::Counted(counts) => {
                    for (slot, counts) in slots.zip(counts) {
                        counts.into_iter().for_each(|(group, rows)| groups[group].push((slot..slot + 1, Some(rows))));
                    }
                }
            }
        }
        groups
    }

    /// By group: whether a few slots of the listed parts show that it has far more rows than the budget.
    async fn plainly_large(
        &self,
        grouping: &Arc<Grouping>,
        keys: &Arc<KeyColumns>,
        found: &[Found],
    ) -> Result<Vec<bool>> {
        let listed = (0..found.len()).filter(|&part| matches!(found[part], Found::Listed(_)));
        let stretches = Vec::from_iter(listed.map(|part| (self.slot_starts[part]..self.slot_starts[part + 1], None)));
        let (pilot, slots) = self.first_slots(&stretches, PILOT_SLOTS);
        let reads = Vec::from_iter(pilot.iter().map(|&(slot, _)| self.count_slots(grouping, keys, slot..slot + 1)));
        let counts: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_concat().await?;
        let mut seen = vec![(0, 0); grouping.len()];
        counts.iter().flatten().for_each(|&(group, rows)| seen[group] = (seen[group].0 + rows, seen[group].1 + 1));
        // The size of a group that few of the slots hold is anyone's guess.
        let is_large = |(rows, holders): (u64, usize)| {
            2 * holders > pilot.len()
                && rows as f64 * slots as f64 / pilot.len() as f64 > 2.0 * grouping.settings.sample_rows as f64
        };
        Ok(seen.into_iter().map(is_large).collect())
    }

    async fn count_part(
        &self,
        grouping: &Arc<Grouping>,
        keys: &Arc<KeyColumns>,
        part: usize,
    ) -> Result<Vec<Vec<(usize, u64)>>> {
        let (slots, step, mut counts) =
            (self.slot_starts[part]..self.slot_starts[part + 1], ((1 << 21) / self.slot_rows).max(1), Vec::new());
        for first in slots.clone().step_by(step as usize) {
            counts.extend(self.count_slots(grouping, keys, first..slots.end.min(first + step)).await?);
        }
        Ok(counts)
    }

    /// `slots` are of one part.
    async fn count_slots(
        &self,
        grouping: &Arc<Grouping>,
        keys: &Arc<KeyColumns>,
        slots: Range<u64>,
    ) -> Result<Vec<Vec<(usize, u64)>>> {
        let rows = Vec::from_iter(slots.map(|slot| self.rows_of(slot)));
        let batch = grouping.read_together(rows[0].start..rows[rows.len() - 1].end, &keys.projection.columns).await?;
        let (grouping, keys) = (Arc::clone(grouping), Arc::clone(keys));
        let count = move || {
            let slice = |slot: &Range<u64>| {
                batch.slice((slot.start - rows[0].start) as usize, (slot.end - slot.start) as usize)
            };
            rows.iter().map(|slot| keys.groups_of(&grouping, &slice(slot))).collect()
        };
        off_runtime(count).await
    }

    pub fn part_of(&self, slot: u64) -> usize {
        self.slot_starts.partition_point(|&start| start <= slot) - 1
    }

    pub fn rows_of(&self, slot: u64) -> Range<u64> {
        let part = self.part_of(slot);
        let start = self.part_starts[part] + (slot - self.slot_starts[part]) * self.slot_rows;
        start..if slot + 1 == self.slot_starts[part + 1] { self.part_starts[part + 1] } else { start + self.slot_rows }
    }

    /// The first `count` of the slots of `stretches`, each with where among them it lies, and how
    /// many they are. Groups share their blocks, since all go by one order. Multiples of the golden
    /// ratio spread any first few evenly over any stretch.
    pub fn first_slots(&self, stretches: &[Stretch], count: usize) -> (Vec<(u64, f64)>, u64) {
        const GOLDEN: f64 = 0.618_033_988_749_894_9;
        let all: u64 = stretches.iter().map(|stretch| stretch.0.end - stretch.0.start).sum();
        let (threshold, slots) =
            (3.0 * count as f64 / all as f64, stretches.iter().flat_map(|stretch| stretch.0.clone()));
        let turns = slots
            .enumerate()
            .map(|(place, slot)| ((slot as f64 * GOLDEN + self.phase).fract(), slot, place as f64 / all as f64));
        let mut first = Vec::from_iter(turns.filter(|turn| turn.0 < threshold));
        first.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        (first.into_iter().take(count).map(|turn| (turn.1, turn.2)).collect(), all)
    }

    /// The rows of all slots that hold one of `groups`, in pieces that can be decoded at once.
    pub fn windows(&self, groups: &[usize]) -> Vec<Range<u64>> {
        let mut slots =
            Vec::from_iter(groups.iter().flat_map(|&group| self.groups[group].iter().map(|stretch| stretch.0.clone())));
        slots.sort_unstable_by_key(|slots| slots.start);
        slots.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            kept.end = if touches { kept.end.max(next.end) } else { kept.end };
            touches
        });
        let rows = slots.into_iter().map(|slots| self.rows_of(slots.start).start..self.rows_of(slots.end - 1).end);
        rows.flat_map(|rows| windows(rows, &self.part_starts)).collect()
    }

    /// The parts that `stretches` meet.
    pub fn parts_of(&self, stretches: &[Stretch]) -> Vec<usize> {
        let mut parts = Vec::from_iter(
            stretches.iter().flat_map(|stretch| pieces(&self.slot_starts, stretch.0.clone()).map(|piece| piece.0)),
        );
        parts.dedup();
        parts
    }
}

/// What constants and dictionaries tell of each part.
async fn listed(grouping: &Arc<Grouping>, keys: &Arc<KeyColumns>) -> Result<Vec<Found>> {
    let source = grouping.table.source.as_ref();
    let parts = Vec::from_iter((0..source.parts().len()).filter(|&part| keys.can_list(part)));
    let reads = Vec::from_iter(parts.iter().map(|&part| keys.listed_rows(grouping, part)));
    let lists: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
    let mut is_trusted = Vec::new();
    for (place, (&column, evidence)) in keys.projection.columns.iter().zip(&keys.evidence).enumerate() {
        let mut witness = Witness::default();
        let own = || parts.iter().zip(&lists).filter(move |(part, _)| keys.varying(**part) == [place]);
        for (&part, rows) in own().filter_map(|(part, rows)| Some((part, rows.as_ref()?))) {
            witness.add(part, non_null_keys(rows.column(place))?);
        }
        // An expression or a filter makes groups of values that another part need not have, so a
        // list that may hold unused ones is no use here.
        let may_hold_unused = own().any(|(&part, rows)| rows.is_none() || evidence.chunks[part].is_categorical);
        is_trusted.push(!may_hold_unused && witness.confirms(source, column, evidence).await?);
    }
    let (grouping, keys, mut found) =
        (Arc::clone(grouping), Arc::clone(keys), vec![Found::Unknown; source.parts().len()]);
    off_runtime(move || {
        for (part, rows) in parts.into_iter().zip(lists) {
            let varying = keys.varying(part);
            let Some(rows) = rows.filter(|_| varying.iter().all(|&place| is_trusted[place])) else { continue };
            let groups = Vec::from_iter(keys.groups_of(&grouping, &rows)?.into_iter().map(|count| count.0));
            found[part] =
                if varying.is_empty() { Found::Constant(groups.first().copied()) } else { Found::Listed(groups) };
        }
        Ok(found)
    })
    .await
}
