//! Where the blocks lie: a table, or some of its parts, cut into the blocks that can be drawn.

use std::ops::Range;
use std::sync::Arc;

use super::picker::Picker;
use crate::random::Random;
use crate::source::evidence::Part;
use crate::source::positions::starts;

/// A long part, cut into several blocks, or short parts that share one.
struct Span {
    parts: Vec<usize>,
    ranges: Vec<Range<u64>>,
    /// `None` if it lies in several.
    file: Option<usize>,
    blocks: u64,
    /// The number of its first block in the layout that it was made for.
    first_block: u64,
}

impl Span {
    fn units(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }
}

#[derive(Clone)]
pub(super) struct Layout {
    spans: Vec<Arc<Span>>,
    /// The first block of each span, and then the number of blocks.
    starts: Vec<u64>,
    /// `None` if each block is a whole part.
    block_units: Option<u64>,
}

/// Neighbouring blocks that are one file, or one block of several small files.
pub(super) struct FileBlocks {
    pub blocks: Range<u64>,
    pub parts: Vec<usize>,
}

impl Layout {
    fn new(spans: Vec<Span>, block_units: Option<u64>) -> Self {
        let starts = starts(spans.iter().map(|span| span.blocks));
        let spans = spans.into_iter().zip(&starts).map(|(span, &first_block)| Arc::new(Span { first_block, ..span }));
        Self { spans: spans.collect(), starts, block_units }
    }

    /// The first `units` positions, whichever of `parts` they are in. The last block may be short.
    pub fn even(parts: Vec<usize>, units: u64, block_units: u64) -> Self {
        let ranges = std::iter::once(0..units).collect();
        let span = Span { parts, ranges, file: None, blocks: units.div_ceil(block_units), first_block: 0 };
        Self::new(vec![span], Some(block_units))
    }

    /// Blocks of about `block_units` that keep to the `chosen` of `all` parts, and so to their pages.
    /// Without a length, each part is a block.
    pub fn of_parts(all: &[Part], chosen: &[usize], block_units: Option<u64>) -> Self {
        let part_starts = starts(all.iter().map(|part| part.units));
        let mut spans = Vec::<Span>::new();
        // What the last span has room for, while it takes short parts.
        let mut room = 0;
        for &index in chosen.iter().filter(|&&index| all[index].units > 0) {
            let Part { units, file, .. } = all[index];
            let range = part_starts[index]..part_starts[index + 1];
            let length = block_units.unwrap_or(units);
            let is_short = units < length / 2;
            match spans.last_mut().filter(|_| is_short && units / 2 < room) {
                Some(span) => {
                    span.file = span.file.filter(|&other| other == file);
                    span.parts.push(index);
                    match span.ranges.last_mut().filter(|last| last.end == range.start) {
                        Some(last) => last.end = range.end,
                        None => span.ranges.push(range),
                    }
                    room = room.saturating_sub(units);
                }
                None => {
                    let blocks = ((units + length / 2) / length).max(1);
                    spans.push(Span {
                        parts: vec![index],
                        ranges: vec![range],
                        file: Some(file),
                        blocks,
                        first_block: 0,
                    });
                    room = if is_short { length - units } else { 0 };
                }
            }
        }
        Self::new(spans, block_units)
    }

    /// Its blocks that meet `parts`, which ascend, numbered anew.
    pub fn within(&self, parts: impl Iterator<Item = usize>) -> Self {
        let mut spans = Vec::<Arc<Span>>::new();
        for part in parts {
            let span = self.span_with(part).filter(|&span| spans.last().is_none_or(|last| !Arc::ptr_eq(last, span)));
            spans.extend(span.cloned());
        }
        Self { starts: starts(spans.iter().map(|span| span.blocks)), spans, block_units: self.block_units }
    }

    fn span_with(&self, part: usize) -> Option<&Arc<Span>> {
        let span = self.spans.get(self.spans.partition_point(|span| span.parts.last() < Some(&part)))?;
        span.parts.binary_search(&part).is_ok().then_some(span)
    }

    pub fn has_part(&self, part: usize) -> bool {
        self.span_with(part).is_some()
    }

    /// Short parts that share a block count as one.
    pub fn part_count(&self) -> usize {
        self.spans.len()
    }

    pub fn count(&self) -> u64 {
        self.starts[self.spans.len()]
    }

    /// Its blocks outside the parts that `is_left_out` picks.
    pub fn count_without(&self, is_left_out: impl Fn(usize) -> bool) -> u64 {
        self.spans.iter().filter(|span| !span.parts.iter().all(|&part| is_left_out(part))).map(|span| span.blocks).sum()
    }

    pub fn units(&self) -> u64 {
        self.spans.iter().map(|span| span.units()).sum()
    }

    /// A block's chance follows the share of its rows that count. `rows` gives those of a part.
    pub fn picker(&self, rows: impl Fn(usize) -> f64, random: Random) -> Picker {
        let weight = |span: &Span| {
            let rows: f64 = span.parts.iter().map(|&part| rows(part)).sum();
            if self.block_units.is_some() { rows / span.units() as f64 * span.blocks as f64 } else { rows }
        };
        Picker::new(self.spans.iter().map(|span| (span.blocks, weight(span))), 1, random)
    }

    fn locate(&self, block: u64) -> (&Span, u64) {
        let index = self.starts.partition_point(|&start| start <= block) - 1;
        (&self.spans[index], block - self.starts[index])
    }

    /// A block's number in the layout that this one is [within](Self::within).
    pub fn shared_number(&self, block: u64) -> u64 {
        let (span, place) = self.locate(block);
        span.first_block + place
    }

    /// The inverse of [`Self::shared_number`].
    pub fn own_number(&self, shared: u64) -> Option<u64> {
        let index = self.spans.partition_point(|span| span.first_block <= shared).checked_sub(1)?;
        let place = shared - self.spans[index].first_block;
        (place < self.spans[index].blocks).then(|| self.starts[index] + place)
    }

    /// The first part that `block` lies in.
    pub fn part(&self, block: u64) -> usize {
        self.locate(block).0.parts[0]
    }

    pub fn parts(&self) -> impl Iterator<Item = usize> + '_ {
        self.spans.iter().flat_map(|span| span.parts.iter().copied())
    }

    /// The positions of `block`.
    pub fn ranges(&self, block: u64) -> Vec<Range<u64>> {
        let (span, place) = self.locate(block);
        let Some(length) = self.block_units.filter(|_| span.blocks > 1) else { return span.ranges.clone() };
        let start = span.ranges[0].start + place * length;
        std::iter::once(start..if place + 1 == span.blocks { span.ranges[0].end } else { start + length }).collect()
    }

    pub fn files(&self) -> Vec<FileBlocks> {
        let mut start = 0;
        let file = |spans: &[Arc<Span>]| {
            let end = start + spans.iter().map(|span| span.blocks).sum::<u64>();
            let parts = spans.iter().flat_map(|span| span.parts.iter().copied()).collect();
            FileBlocks { blocks: std::mem::replace(&mut start, end)..end, parts }
        };
        self.spans.chunk_by(|a, b| a.file.is_some() && a.file == b.file).map(file).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_cover_the_chosen_parts_once_and_keep_to_long_ones() {
        let parts = [(340, 0), (30, 0), (999, 1), (30, 2), (30, 3), (30, 3), (100, 4)].map(|(units, file)| Part {
            units,
            file,
            weight: 1.0,
        });
        let layout = Layout::of_parts(&parts, &[0, 1, 3, 4, 5, 6], Some(100));
        let ends = |block| layout.ranges(block).iter().flat_map(|range| [range.start, range.end]).collect::<Vec<_>>();
        assert_eq!(
            (0..layout.count()).map(ends).collect::<Vec<_>>(),
            [&[0, 100][..], &[100, 200], &[200, 340], &[340, 370, 1369, 1429], &[1429, 1459], &[1459, 1559]]
        );
        assert_eq!(layout.files().into_iter().map(|file| file.blocks).collect::<Vec<_>>(), [0..3, 3..4, 4..5, 5..6]);
        let some = layout.within([2, 3, 4, 6].into_iter());
        assert_eq!((some.count(), some.shared_number(0), some.shared_number(1)), (2, 3, 5));
        assert_eq!([2, 3, 4, 5].map(|shared| some.own_number(shared)), [None, Some(0), None, Some(1)]);
    }
}
