//! Sorting a column's chunks, by what the footers say, into strata that are sampled apart. One odd
//! file is then sure to be read, and neither it nor the others can speak for the rest.

use std::collections::{HashMap, HashSet};

use datafusion::common::Result;
use futures::future::try_join_all;

use crate::profile::median;
use crate::source::Source;
use crate::source::evidence::{Chunk, Evidence};

#[derive(Debug, Clone, Default)]
pub(super) struct Stratum {
    /// Its place among its column's.
    pub number: usize,
    pub parts: Vec<usize>,
    /// Whether each of its chunks can list its values.
    pub is_listable: bool,
    /// Whether its chunks seem to hold far more values than the others.
    pub stands_out: bool,
}

pub(super) struct Survey {
    pub strata: Vec<Stratum>,
    /// Parts that are in no stratum, as they repeat one that is.
    pub copies: Vec<usize>,
}

/// The probable copies that are compared with their originals.
const COMPARED_COPIES: usize = 32;

/// The parts in which the column may have a value.
pub(super) fn occupied(evidence: &Evidence) -> Vec<usize> {
    (0..evidence.chunks.len()).filter(|&part| evidence.chunks[part].non_null_rows != Some(0)).collect()
}

/// The sets of values of `parts` that cost anything to read, and their bytes.
pub(super) fn listing_cost(evidence: &Evidence, parts: &[usize]) -> (u64, u64) {
    let costs = parts.iter().filter_map(|&part| evidence.chunks[part].value_set_bytes).filter(|&bytes| bytes > 0);
    costs.fold((0, 0), |(count, all), bytes| (count + 1, all.saturating_add(bytes)))
}

/// Reading a page means reading its dictionary, so as many as a sample has blocks cost nothing extra.
pub(super) fn is_cheap_to_list(evidence: &Evidence, parts: &[usize], budget: u64) -> bool {
    let (count, bytes) = listing_cost(evidence, parts);
    (count <= 32 && bytes <= budget.saturating_mul(24)) || (count <= 256 && bytes <= budget.saturating_mul(8))
}

impl Survey {
    pub async fn of(
        source: &dyn Source,
        column: usize,
        evidence: &Evidence,
        budget: u64,
        looks_for_copies: bool,
    ) -> Result<Self> {
        let (mut parts, is_listable) =
            (occupied(evidence), |part: &usize| evidence.chunks[*part].value_set_bytes.is_some());
        if parts.iter().all(is_listable) && is_cheap_to_list(evidence, &parts, budget) {
            return Ok(Self {
                strata: vec![Stratum { parts, is_listable: true, ..Default::default() }],
                copies: Vec::new(),
            });
        }
        let copies = if looks_for_copies { copies(source, column, evidence, &parts).await? } else { Vec::new() };
        parts.retain(|part| copies.binary_search(part).is_err());
        let rows = |parts: &[usize]| parts.iter().map(|&part| evidence.chunks[part].part.weighted_units()).sum::<f64>();
        let (mut listed, mut unlisted): (Vec<_>, Vec<_>) = parts.iter().copied().partition(is_listable);
        // A short last row group often fits a dictionary where the others did not.
        if rows(&listed) < 0.1 * rows(&parts) {
            (listed, unlisted) = (Vec::new(), parts);
        }
        let are_few = rows(&unlisted) < 0.2 * rows(&listed);
        let odd_listed =
            if is_cheap_to_list(evidence, &listed, budget) { Vec::new() } else { long_lists(evidence, &listed) };
        let odd_unlisted =
            if are_few { unlisted.clone() } else { outliers(evidence, source.ranges(column), &unlisted) };
        listed.retain(|part| odd_listed.binary_search(part).is_err());
        unlisted.retain(|part| odd_unlisted.binary_search(part).is_err());
        let all =
            [(unlisted, false, false), (odd_unlisted, false, true), (listed, true, false), (odd_listed, true, true)];
        let strata = all.into_iter().filter(|stratum| !stratum.0.is_empty()).enumerate();
        let stratum = |(number, (parts, is_listable, stands_out))| Stratum { number, parts, is_listable, stands_out };
        Ok(Self { strata: strata.map(stratum).collect(), copies })
    }
}

/// Those of `parts` that have an earlier one's rows, bytes and range, and some of the same bytes.
async fn copies(source: &dyn Source, column: usize, evidence: &Evidence, parts: &[usize]) -> Result<Vec<usize>> {
    let (ranges, mut originals, mut pairs) = (source.ranges(column), HashMap::new(), Vec::new());
    let file_of = |part: usize| evidence.chunks[part].part.file;
    let has_several_files = parts.first().map(|&part| file_of(part)) != parts.last().map(|&part| file_of(part));
    // Among hundreds of chunks some look alike by chance, but not at one place in their files.
    let files = evidence.chunks.chunk_by(|a, b| a.part.file == b.part.file);
    let places = Vec::from_iter(files.flat_map(|file| 0..file.len()));
    for &part in parts.iter().filter(|&&part| evidence.chunks[part].value_set_bytes != Some(0)) {
        let Chunk { part: size, non_null_rows, bytes, .. } = evidence.chunks[part];
        let looks = (size.units, non_null_rows, bytes, ranges.get(part).copied());
        let original = *originals.entry((looks, has_several_files.then(|| places[part]))).or_insert(part);
        pairs.extend((original != part).then_some((part, original)));
    }
    // What is left of a file that was copied in part would look like no layout that `lakes` knows.
    if has_several_files {
        let is_original = |part: &&usize| {
            evidence.chunks[**part].value_set_bytes != Some(0)
                && pairs.binary_search_by_key(*part, |pair| pair.0).is_err()
        };
        let with_originals = HashSet::<usize>::from_iter(parts.iter().filter(is_original).map(|&part| file_of(part)));
        pairs.retain(|&(copy, _)| !with_originals.contains(&file_of(copy)));
    }
    // A few that look alike by chance are not worth a request.
    if 50 * pairs.len() < parts.len() {
        return Ok(Vec::new());
    }
    let is_copy = async |&(copy, original): &(usize, usize)| -> Result<Option<usize>> {
        let (a, b) = futures::try_join!(source.fingerprint(copy, column), source.fingerprint(original, column))?;
        Ok((a.is_some() && a == b).then_some(copy))
    };
    let compared = Vec::from_iter(pairs.iter().step_by(pairs.len().div_ceil(COMPARED_COPIES).max(1)).map(is_copy));
    let confirmed = try_join_all(compared).await?;
    Ok(match confirmed.iter().all(Option::is_some) {
        true => pairs.into_iter().map(|pair| pair.0).collect(),
        false => confirmed.into_iter().flatten().collect(),
    })
}

/// Those of `parts` whose sets of values are several times the usual length.
fn long_lists(evidence: &Evidence, parts: &[usize]) -> Vec<usize> {
    let bytes = |part: &usize| evidence.chunks[*part].value_set_bytes.unwrap_or(0) as f64;
    let usual = median(parts.iter().map(bytes));
    parts.iter().copied().filter(|part| bytes(part) > 3.0 * usual + 16.0).collect()
}

/// Those of `parts` that compress worse than the others, that their writer says have more values, or
/// whose range reaches outside one that most share.
fn outliers(evidence: &Evidence, ranges: &[Option<[u32; 2]>], parts: &[usize]) -> Vec<usize> {
    let chunks = || parts.iter().map(|&part| &evidence.chunks[part]);
    let width = |chunk: &Chunk| {
        (chunk.bytes.max(1) as f64 / chunk.non_null_rows.unwrap_or(chunk.part.units).max(1) as f64).ln()
    };
    let usual_width = median(chunks().map(width));
    // Five standard deviations, from the median absolute one.
    let margin = (7.4 * median(chunks().map(|chunk| (width(chunk) - usual_width).abs()))).max(1.25_f64.ln());
    let usual_bytes = median(chunks().map(|chunk| chunk.bytes as f64));
    let usual_count = median(chunks().filter_map(|chunk| Some(chunk.distinct_count? as f64)));
    let range = |part: usize| ranges.get(part).copied().flatten();
    let usual_range =
        [0, 1].map(|side| median(parts.iter().filter_map(|&part| Some(range(part)?[side].into()))) as u32);
    let range_is_shared =
        10 * parts.iter().filter(|&&part| range(part) == Some(usual_range)).count() >= 7 * parts.len();
    let stands_out = |&part: &usize| {
        let chunk = &evidence.chunks[part];
        // A very short chunk is mostly headers.
        (width(chunk) > usual_width + margin && chunk.bytes as f64 > usual_bytes / 4.0)
            || chunk.distinct_count.is_some_and(|count| count as f64 > 3.0 * usual_count)
            || (range_is_shared
                && range(part).is_some_and(|range| range[0] < usual_range[0] || range[1] > usual_range[1]))
    };
    parts.iter().copied().filter(stands_out).collect()
}
