//! Positions in pieces that lie end to end: files, row groups, batches.

use std::ops::Range;

/// Of consecutive pieces that start at `starts`, whose last entry is the end: those that `range`
/// meets, each with the part of it that is met.
pub(crate) fn pieces(starts: &[u64], range: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> + '_ {
    let first = starts.partition_point(|&start| start <= range.start).saturating_sub(1);
    let met = starts.windows(2).enumerate().skip(first).take_while(move |(_, piece)| piece[0] < range.end);
    met.map(move |(index, piece)| (index, range.start.max(piece[0]) - piece[0]..range.end.min(piece[1]) - piece[0]))
        .filter(|(_, part)| !part.is_empty())
}

/// The starts of consecutive pieces of the given lengths, then their end.
pub(crate) fn starts(lengths: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut end = 0_u64;
    let ends = lengths.into_iter().map(|length| {
        end = end.saturating_add(length);
        end
    });
    std::iter::once(0).chain(ends).collect()
}
