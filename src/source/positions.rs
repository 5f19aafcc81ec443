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

/// Cuts `range` into windows that are small enough to decode at once. They end at one of `starts`
/// where they can, so that a piece is fetched whole.
pub(crate) fn windows(range: Range<u64>, starts: impl AsRef<[u64]>) -> impl Iterator<Item = Range<u64>> {
    const SHORTEST: u64 = 1 << 17;
    const LONGEST: u64 = 1 << 21;
    let mut start = range.start;
    std::iter::from_fn(move || {
        let starts = starts.as_ref();
        let near = &starts[starts.partition_point(|&other| other <= start)..];
        let near = &near[..near.partition_point(|&other| other - start <= LONGEST)];
        let end = near.iter().find(|&&end| end - start >= SHORTEST).or(near.last()).copied();
        let end = end.unwrap_or(start.saturating_add(LONGEST / 2)).min(range.end);
        Some(std::mem::replace(&mut start, end)..end).filter(|window| !window.is_empty())
    })
}
