//! A table, or some of its parts, cut into the slots that blocks are picked from.

use std::ops::Range;

use super::picker::Picker;
use crate::random::Random;
use crate::source::evidence::Part;
use crate::source::positions::starts;

/// A long part, cut into several slots, or short parts that share one.
struct Span {
    parts: Vec<usize>,
    ranges: Vec<Range<u64>>,
    /// `None` if it lies in several.
    file: Option<usize>,
    slots: u64,
    weight: f64,
}

pub(super) struct Slots {
    spans: Vec<Span>,
    /// The first slot of each span, and then the number of slots.
    starts: Vec<u64>,
    slot_units: u64,
}

/// Neighbouring slots that are one file, or one slot of several small files.
pub(super) struct FileSlots {
    pub slots: Range<u64>,
    pub parts: Vec<usize>,
}

impl Slots {
    fn new(spans: Vec<Span>, slot_units: u64) -> Self {
        Self { starts: starts(spans.iter().map(|span| span.slots)), spans, slot_units }
    }

    /// The first `units` positions, whatever parts they are in. The last slot may be short.
    pub fn even(units: u64, slot_units: u64) -> Self {
        let span = Span {
            parts: Vec::new(),
            ranges: Vec::from_iter(Some(0..units)),
            file: None,
            slots: units.div_ceil(slot_units),
            weight: 1.0,
        };
        Self::new(vec![span], slot_units)
    }

    /// Slots of about `slot_units` that keep to the `chosen` of `all` parts, and so to their pages.
    /// `density` is a part's share of rows that count.
    pub fn of_parts(all: &[Part], chosen: &[usize], slot_units: u64, density: impl Fn(usize) -> f64) -> Self {
        let (part_starts, mut spans) = (starts(all.iter().map(|part| part.units)), Vec::<Span>::new());
        // The units in the last span, while it has room for short parts.
        let mut packed: Option<u64> = None;
        for &index in chosen.iter().filter(|&&index| all[index].units > 0) {
            let (part, range) = (all[index], part_starts[index]..part_starts[index + 1]);
            let (weight, is_short) = (part.weight * density(index), part.units < slot_units / 2);
            match (spans.last_mut(), packed.filter(|&units| is_short && units + part.units / 2 < slot_units)) {
                (Some(span), Some(units)) => {
                    span.weight += (weight - span.weight) * part.units as f64 / (units + part.units) as f64;
                    span.file = span.file.filter(|&file| file == part.file);
                    span.parts.push(index);
                    extend(&mut span.ranges, range);
                    packed = Some(units + part.units);
                }
                _ => {
                    let slots = ((part.units + slot_units / 2) / slot_units).max(1);
                    spans.push(Span {
                        parts: vec![index],
                        ranges: vec![range],
                        file: Some(part.file),
                        slots,
                        weight: weight * slots as f64,
                    });
                    packed = is_short.then_some(part.units);
                }
            }
        }
        Self::new(spans, slot_units)
    }

    /// A slot for each of the `chosen` parts, with a chance in proportion to its `rows`.
    pub fn of_whole_parts(all: &[Part], chosen: &[usize], rows: impl Fn(usize) -> f64) -> Self {
        let part_starts = starts(all.iter().map(|part| part.units));
        let span = |&index: &usize| Span {
            parts: vec![index],
            ranges: Vec::from_iter(Some(part_starts[index]..part_starts[index + 1])),
            file: Some(all[index].file),
            slots: 1,
            weight: all[index].weight * rows(index),
        };
        Self::new(chosen.iter().map(span).collect(), 1)
    }

    pub fn count(&self) -> u64 {
        self.starts[self.spans.len()]
    }

    /// Its positions are the numbers of the slots.
    pub fn picker(&self, random: Random) -> Picker {
        Picker::new(self.spans.iter().map(|span| (span.slots, span.weight)), 1, random)
    }

    fn span_of(&self, slot: u64) -> usize {
        self.starts.partition_point(|&start| start <= slot) - 1
    }

    /// The part that a slot of [`Self::of_whole_parts`] is.
    pub fn part(&self, slot: u64) -> usize {
        self.spans[self.span_of(slot)].parts[0]
    }

    pub fn parts(&self) -> impl Iterator<Item = usize> + '_ {
        self.spans.iter().flat_map(|span| span.parts.iter().copied())
    }

    /// The positions of `slots`, which ascend.
    pub fn ranges(&self, slots: &[u64]) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        for &slot in slots {
            let index = self.span_of(slot);
            let (span, within) = (&self.spans[index], slot - self.starts[index]);
            if span.slots == 1 {
                span.ranges.iter().for_each(|range| extend(&mut ranges, range.clone()));
            } else {
                let start = span.ranges[0].start + within * self.slot_units;
                extend(
                    &mut ranges,
                    start..if within + 1 == span.slots { span.ranges[0].end } else { start + self.slot_units },
                );
            }
        }
        ranges
    }

    pub fn units(&self) -> u64 {
        self.spans.iter().flat_map(|span| &span.ranges).map(|range| range.end - range.start).sum()
    }

    pub fn files(&self) -> Vec<FileSlots> {
        let mut start = 0;
        let file = |spans: &[Span]| {
            let end = start + spans.iter().map(|span| span.slots).sum::<u64>();
            let parts = spans.iter().flat_map(|span| span.parts.iter().copied()).collect();
            FileSlots { slots: std::mem::replace(&mut start, end)..end, parts }
        };
        self.spans.chunk_by(|a, b| a.file.is_some() && a.file == b.file).map(file).collect()
    }
}

fn extend(ranges: &mut Vec<Range<u64>>, next: Range<u64>) {
    match ranges.last_mut().filter(|last| last.end == next.start) {
        Some(last) => last.end = next.end,
        None => ranges.push(next),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_cover_the_chosen_parts_once_and_keep_to_long_ones() {
        let parts = [(340, 0), (30, 0), (999, 1), (30, 2), (30, 3), (30, 3), (100, 4)].map(|(units, file)| Part {
            units,
            file,
            weight: 1.0,
        });
        let slots = Slots::of_parts(&parts, &[0, 1, 3, 4, 5, 6], 100, |_| 1.0);
        let each = Vec::from_iter(
            (0..slots.count())
                .map(|slot| Vec::from_iter(slots.ranges(&[slot]).iter().flat_map(|range| [range.start, range.end]))),
        );
        assert_eq!(
            each,
            [&[0, 100][..], &[100, 200], &[200, 340], &[340, 370, 1369, 1429], &[1429, 1459], &[1459, 1559]]
        );
        assert_eq!(Vec::from_iter(slots.files().into_iter().map(|file| file.slots)), [0..3, 3..4, 4..5, 5..6]);
    }
}
