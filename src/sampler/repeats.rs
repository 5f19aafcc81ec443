//! When to doubt that a sample has met a column's repeats, and reading a run and a comb to see.

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::block_reader::{BLOCKS_AT_ONCE, BlockReader};
use super::column_counter::ColumnCounter;
use super::target::{Projection, Target};
use crate::profile::{Comb, Extent, Footprint, Repeats, Sample, Sharing, Signature};
use crate::random::stream;
use crate::source::Table;

/// The most blocks in the run, and the most teeth.
const MOST_BLOCKS: u64 = 96;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    None,
    /// The blocks share nothing, and nothing shows that other rows do not either.
    Possible,
    /// Two blocks overlap, or the chunks' extremes recur. More scattered blocks would not help.
    Likely,
}

impl Doubt {
    pub fn of(sample: &Sample, sharing: Sharing, footprint: impl FnOnce() -> Footprint) -> Self {
        // Repeats that are spread evenly show in any sample, and the model reads them there.
        let is_even = sharing.typical >= 0.15 * sample.rate();
        if is_even && !sharing.is_lumpy {
            return if sample.repeats_only_between_blocks() { Self::Likely } else { Self::None };
        }
        let footprint = footprint();
        match footprint.ranges {
            Some(ranges) if ranges.overlap < 1.05 && footprint.chunks > 1 => Self::None,
            _ if sharing.is_lumpy || footprint.novelty() < 0.9 => Self::Likely,
            _ if footprint.rules_out_repeats() || footprint.chunks <= 1 => Self::None,
            _ => Self::Possible,
        }
    }
}

/// That of the heaviest column that `target` reads, in `parts`: what repeats there repeats in the target.
pub(super) fn footprint(table: &Table, target: &Target, parts: impl Iterator<Item = usize>) -> Footprint {
    let column = Projection::new([target], None).ok().and_then(|projection| table.heaviest(&projection.columns));
    let (all, ranges) = (table.source.parts(), column.map_or(&[][..], |column| table.source.ranges(column)));
    let extent = |part: usize| Extent {
        file: all[part].file,
        rows: all[part].units as f64,
        range: ranges.get(part).copied().flatten(),
    };
    Footprint::of(&Vec::from_iter(parts.map(extent)))
}

pub(super) fn comb(reader: &BlockReader, seed: u64) -> Comb {
    Comb::new(reader.slots.count(), MOST_BLOCKS, &mut stream(seed, 1))
}

/// What `comb` finds for each of `counters`. Blocks that the sample has are not read again.
pub(super) async fn probe(
    reader: &BlockReader,
    counters: &[&ColumnCounter],
    comb: &Comb,
) -> Result<Vec<Option<Repeats>>> {
    let signatures = async |slot: u64| -> Result<Vec<Signature>> {
        match counters.iter().map(|counter| counter.signature(slot)).collect() {
            Some(known) => Ok(known),
            None => reader.read_and_count(slot, counters, |block| Signature::of(&block.counts)).await,
        }
    };
    let reads: Vec<_> = comb.all().map(signatures).collect();
    let blocks: Vec<_> = stream::iter(reads).buffered(BLOCKS_AT_ONCE).try_collect().await?;
    let file_starts =
        Vec::from_iter(reader.slots.files().iter().map(|file| file.slots.start).chain([reader.slots.count()]));
    let repeats = |counter: usize| {
        let blocks = blocks.iter().map(|signatures| signatures.get(counter).cloned()).collect::<Option<Vec<_>>>()?;
        Repeats::of(comb.clone(), &blocks, &file_starts)
    };
    Ok((0..counters.len()).map(repeats).collect())
}
