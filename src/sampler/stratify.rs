//! Sorting a column's chunks, by what the footers say, into strata that are sampled apart. One odd
//! file is then sure to be read, and neither it nor the others can speak for the rest.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;

use super::job::Job;
use crate::profile::median;
use crate::random::combine;
use crate::source::evidence::{Chunk, Evidence};

/// The parts of one stratum.
#[derive(Debug, Clone)]
pub(super) struct Class {
    pub parts: Vec<usize>,
    /// Whether each of its chunks can list its values.
    pub is_listable: bool,
    /// Whether its chunks seem to hold far more values than the others.
    pub stands_out: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Strata {
    pub classes: Vec<Class>,
    /// Parts that are in no stratum, as they repeat one that is.
    pub copies: Vec<usize>,
}

/// The probable copies that are compared with their originals.
const COMPARED_COPIES: usize = 32;

/// The sets of values of `parts` that cost anything to read, and their bytes.
pub(super) fn listing_cost(evidence: &Evidence, parts: &[usize]) -> (u64, u64) {
    let costs = parts.iter().filter_map(|&part| evidence.chunks[part].value_set_bytes).filter(|&bytes| bytes > 0);
    costs.fold((0, 0), |(count, all), bytes| (count + 1, all.saturating_add(bytes)))
}

/// Whether all of `parts` can list their values, and for little. Reading a page means reading its
/// dictionary, so as many as a sample has blocks cost nothing extra.
pub(super) fn is_cheap_to_list(evidence: &Evidence, parts: &[usize], budget: u64) -> bool {
    let (count, bytes) = listing_cost(evidence, parts);
    let is_little =
        (count <= 32 && bytes <= budget.saturating_mul(24)) || (count <= 256 && bytes <= budget.saturating_mul(8));
    is_little && parts.iter().all(|&part| evidence.chunks[part].value_set_bytes.is_some())
}

impl Strata {
    fn of(parts: Vec<usize>, is_listable: bool) -> Self {
        Self { classes: vec![Class { parts, is_listable, stands_out: false }], copies: Vec::new() }
    }

    pub fn all_alike(job: &Job) -> Self {
        Self::of((0..job.parts.len()).collect(), false)
    }

    /// Whether the footers show no better way than blocks from all over the table.
    pub fn are_plain(&self) -> bool {
        matches!(&self.classes[..], [only] if !only.is_listable) && self.copies.is_empty()
    }

    /// For a target that is a column, if it has `evidence` that is all its own. Chunks of nulls are left out.
    pub async fn of_column(job: &Job, target: usize, evidence: Option<Arc<Evidence>>) -> Result<Option<Self>> {
        let (Some(evidence), Some(column)) = (evidence, job.request.targets[target].as_column()) else {
            return Ok(None);
        };
        let mut parts: Vec<_> =
            (0..job.parts.len()).filter(|&part| evidence.chunks[part].non_null_rows != Some(0)).collect();
        if !job.is_free_to_choose() {
            return Ok(Some(Self::of(parts, false)));
        }
        if is_cheap_to_list(&evidence, &parts, job.budget) {
            return Ok(Some(Self::of(parts, true)));
        }
        let copies = copies(job, &job.request.columns(&[target]), &parts).await?;
        parts.retain(|part| copies.binary_search(part).is_err());
        Ok(Some(Self { classes: classes(&evidence, job.table.source.ranges(column), parts, job.budget), copies }))
    }

    /// For targets whose rows must be read. A part stands out if it does in one of their columns.
    pub async fn of_targets(job: &Job, targets: &[usize]) -> Result<Self> {
        let mut parts: Vec<_> = (0..job.parts.len()).collect();
        if !job.is_free_to_choose() || job.is_for_planning() {
            return Ok(Self::of(parts, false));
        }
        let copies = copies(job, &job.request.columns(targets), &parts).await?;
        parts.retain(|part| copies.binary_search(part).is_err());
        let mut odd = BTreeSet::new();
        for (column, evidence) in targets.iter().filter_map(|&target| job.lead(target)) {
            let listed: Vec<_> =
                parts.iter().copied().filter(|&part| evidence.chunks[part].value_set_bytes.is_some()).collect();
            odd.extend(long_lists(&evidence, &listed));
            odd.extend(outliers(&evidence, job.table.source.ranges(column), &parts));
        }
        parts.retain(|part| !odd.contains(part));
        let classes =
            [(parts, false), (odd.into_iter().collect(), true)].into_iter().filter(|(parts, _)| !parts.is_empty());
        Ok(Self {
            classes: classes.map(|(parts, stands_out)| Class { parts, is_listable: false, stands_out }).collect(),
            copies,
        })
    }
}

/// Sorts `parts` by whether they can list their values, and by whether they stand out. Long lists do
/// not if all lists will be read.
fn classes(evidence: &Evidence, ranges: &[Option<[u32; 2]>], parts: Vec<usize>, budget: u64) -> Vec<Class> {
    let rows = |parts: &[usize]| parts.iter().map(|&part| evidence.chunks[part].part.weighted_units()).sum::<f64>();
    let (mut listed, mut unlisted): (Vec<_>, Vec<_>) =
        parts.iter().partition(|&&part| evidence.chunks[part].value_set_bytes.is_some());
    // A short last row group often fits a dictionary where the others did not.
    if rows(&listed) < 0.1 * rows(&parts) {
        listed.clear();
        unlisted = parts;
    }
    let are_few = rows(&unlisted) < 0.2 * rows(&listed);
    let odd_listed =
        if is_cheap_to_list(evidence, &listed, budget) { Vec::new() } else { long_lists(evidence, &listed) };
    let odd_unlisted = if are_few { unlisted.clone() } else { outliers(evidence, ranges, &unlisted) };
    listed.retain(|part| odd_listed.binary_search(part).is_err());
    unlisted.retain(|part| odd_unlisted.binary_search(part).is_err());
    let all = [(unlisted, false, false), (odd_unlisted, false, true), (listed, true, false), (odd_listed, true, true)];
    let all = all.into_iter().map(|(parts, is_listable, stands_out)| Class { parts, is_listable, stands_out });
    all.filter(|class| !class.parts.is_empty()).collect()
}

/// Those of `parts` that have an earlier one's rows, bytes and range in all of `columns`, and some of the same bytes.
async fn copies(job: &Job, columns: &[usize], parts: &[usize]) -> Result<Vec<usize>> {
    let source = job.table.source.as_ref();
    let evidence = columns.iter().map(|&column| Some((column, source.evidence(column)?))).collect::<Option<Vec<_>>>();
    let Some(evidence) = evidence.filter(|_| job.size.is_whole_table) else { return Ok(Vec::new()) };
    let range = |column: usize, part: usize| source.ranges(column).get(part).copied().flatten();
    // A constant's range says all about it, and one that has none may differ.
    let varying = |part: usize| -> Vec<usize> {
        let is_known = |column: usize, chunk: &Chunk| {
            chunk.value_set_bytes == Some(0) && (chunk.non_null_rows == Some(0) || range(column, part).is_some())
        };
        evidence
            .iter()
            .filter(|(column, evidence)| !is_known(*column, &evidence.chunks[part]))
            .map(|&(column, _)| column)
            .collect()
    };
    let candidates: Vec<_> = parts.iter().copied().filter(|&part| !varying(part).is_empty()).collect();
    let file_of = |part: usize| job.parts[part].file;
    let has_several_files = parts.first().map(|&part| file_of(part)) != parts.last().map(|&part| file_of(part));
    // Among hundreds of chunks some look alike by chance, but not at one place in their files.
    let places: Vec<_> = job.parts.chunk_by(|a, b| a.file == b.file).flat_map(|file| 0..file.len()).collect();
    let mut originals = HashMap::new();
    let mut pairs = Vec::new();
    for &part in &candidates {
        let mut looks = combine(job.parts[part].units, if has_several_files { places[part] as u64 } else { 0 });
        for (column, evidence) in &evidence {
            let Chunk { non_null_rows, bytes, .. } = evidence.chunks[part];
            let [min, max] = range(*column, part).map_or([u64::MAX; 2], |ends| ends.map(u64::from));
            looks = [non_null_rows.unwrap_or(u64::MAX), bytes, min, max].into_iter().fold(looks, combine);
        }
        let original = *originals.entry(looks).or_insert(part);
        if original != part {
            pairs.push((part, original));
        }
    }
    // What is left of a file that was copied in part would look like no layout that `lakes` knows.
    if has_several_files {
        let is_original = |part: &&usize| pairs.binary_search_by_key(*part, |&(copy, _)| copy).is_err();
        let with_originals: HashSet<_> = candidates.iter().filter(is_original).map(|&part| file_of(part)).collect();
        pairs.retain(|&(copy, _)| !with_originals.contains(&file_of(copy)));
    }
    // A few that look alike by chance are not worth a request.
    if 50 * pairs.len() < parts.len() {
        return Ok(Vec::new());
    }
    let is_copy = async |&(copy, original): &(usize, usize)| -> Result<Option<usize>> {
        for column in varying(copy) {
            let (a, b) = futures::try_join!(source.fingerprint(copy, column), source.fingerprint(original, column))?;
            if a.is_none() || a != b {
                return Ok(None);
            }
        }
        Ok(Some(copy))
    };
    let compared: Vec<_> = pairs.iter().step_by(pairs.len().div_ceil(COMPARED_COPIES).max(1)).map(is_copy).collect();
    let confirmed = try_join_all(compared).await?;
    Ok(match confirmed.iter().all(Option::is_some) {
        true => pairs.into_iter().map(|(copy, _)| copy).collect(),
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
