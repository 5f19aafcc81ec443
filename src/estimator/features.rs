//! What each network is shown. Weights files depend on these exact features, so a change here
//! needs a new model name or format version.

use super::classical::{chao, duj1, gee, shlosser};
use crate::profile::{Arrangement, Profile, Sample};

/// Keeps the logarithm of an absent count finite.
const PAPER_EPSILON: f32 = 1e-3;

/// Wu et al.'s `N, n, n_c, d, d_c, 1/r, f_1 … f_length`, where `n_c` and `d_c` are the rows and
/// values that the cut at `length` leaves out.
pub(super) fn paper(sample: &Sample, length: usize, logs: bool, out: &mut Vec<f32>) {
    let (profile, rows) = sample.as_uniform();
    let scaled = |x: f64| if logs { (x as f32 + PAPER_EPSILON).ln() } else { x as f32 };
    let start = out.len();
    out.resize(start + 6 + length, scaled(0.0));
    let (sizes, counts) = out[start..].split_at_mut(6);
    let (mut cut_rows, mut cut_values) = (0.0, 0.0);
    for (times, values) in profile.terms() {
        match counts.get_mut(times as usize - 1) {
            Some(count) => *count = scaled(values),
            None => (cut_rows, cut_values) = (cut_rows + times * values, cut_values + values),
        }
    }
    let sample_rows = profile.total() as f64;
    sizes.copy_from_slice(
        &[rows, sample_rows, cut_rows, profile.distinct() as f64, cut_values, rows / sample_rows].map(scaled),
    );
}

/// Where each bin of counts starts.
const BINS: [f64; 17] = [1., 2., 3., 4., 5., 6., 7., 9., 12., 16., 24., 32., 64., 128., 512., 4096., 65536.];
/// Blocks are few, so their counts need fewer bins.
const BLOCK_BINS: usize = 13;

const fn profile_width(bins: usize) -> usize {
    2 * bins + 17
}
const SPAN_WIDTH: usize = 4;
const ORDER_WIDTH: usize = 9;
const INSIDE_WIDTH: usize = profile_width(BINS.len()) + 10;
pub(super) const ROWS_WIDTH: usize = profile_width(BINS.len()) + SPAN_WIDTH;
pub(super) const BLOCKS_WIDTH: usize = profile_width(BLOCK_BINS) + SPAN_WIDTH + ORDER_WIDTH + INSIDE_WIDTH;

fn ln(x: f64) -> f32 {
    (x as f32).ln()
}

pub(super) fn rows(sample: &Sample, out: &mut Vec<f32>) {
    let (profile, rows) = sample.as_uniform();
    of_profile(profile, rows, BINS.len(), out);
    of_span(sample, out);
}

pub(super) fn blocks(sample: &Sample, arrangement: &Arrangement, out: &mut Vec<f32>) {
    let (by_block, rows) = sample.as_uniform();
    of_profile(by_block, rows, BLOCK_BINS, out);
    of_span(sample, out);
    of_order(sample, arrangement, out);
    if arrangement.blocks.iter().all(|block| block.runs > 0) {
        of_profile(&sample.by_row, sample.population_rows as f64, BINS.len(), out);
        of_insides(sample, arrangement, out);
    } else {
        out.extend([0.0; INSIDE_WIDTH]);
    }
}

fn of_profile(profile: &Profile, rows: f64, bin_count: usize, out: &mut Vec<f32>) {
    let (sample_rows, distinct) = (profile.total() as f64, profile.distinct() as f64);
    let (mut bins, mut bin) = ([0.0; BINS.len()], 0);
    let (mut rare_rows, mut heaviest) = (0.0, 0.0);
    for (times, values) in profile.terms() {
        while bin + 1 < bin_count && times >= BINS[bin + 1] {
            bin += 1;
        }
        bins[bin] += values;
        rare_rows += if times <= 10.0 { times * values } else { 0.0 };
        heaviest = times;
    }
    let rate = sample_rows / rows;
    // Samples larger than any in training look like the largest: the ratios say the rest.
    let size = |count: f64| ln(count.min(1e9));
    let logs = bins.map(|values| if values > 0.0 { ln(values + 0.5) } else { -std::f32::consts::LN_2 });
    out.extend([size(sample_rows), size(distinct), ln(distinct / sample_rows), -ln(rate.max(1e-10)), rate as f32]);
    out.extend([bins[0], rare_rows, heaviest].map(|count| (count / sample_rows) as f32));
    out.extend([ln(sample_rows - distinct + 0.5).min(21.0), f32::from(sample_rows == distinct)]);
    out.extend(logs[..bin_count].iter().map(|log| log.min(21.0)));
    out.extend(bins[..bin_count].iter().map(|values| ((values / distinct) as f32).sqrt()));
    out.extend([logs[1] - logs[0], logs[2] - logs[1], logs[3] - logs[2]]);
    let most = (distinct + rows - sample_rows).max(distinct);
    out.extend(
        [gee, chao, duj1, shlosser].map(|estimator| ln(estimator(profile, rows).clamp(distinct, most) / distinct)),
    );
}

fn of_span(sample: &Sample, out: &mut Vec<f32>) {
    let Some(span) = sample.span else { return out.extend([0.0; SPAN_WIDTH]) };
    let (profile, rows) = sample.as_uniform();
    let distinct = profile.distinct() as f64;
    let within_reach = span.min(sample.most_possible() as f64);
    out.extend([
        1.0,
        ln(within_reach / distinct),
        ln(span / duj1(profile, rows)).clamp(-4.0, 4.0),
        (distinct / span) as f32,
    ]);
}

/// How values are spread over the blocks.
fn of_order(sample: &Sample, arrangement: &Arrangement, out: &mut Vec<f32>) {
    let Arrangement { by_block, blocks, reach, adjacent, .. } = arrangement;
    let (count, sample_rows) = (blocks.len() as f64, sample.rows as f64);
    let (listed, distinct) = (by_block.total() as f64, by_block.distinct() as f64);
    let twice = by_block.values_seen(2) as f64;
    let repeated = distinct - by_block.values_seen(1) as f64;
    let in_most: f64 = by_block.terms().filter(|term| term.0 > 0.75 * count).map(|term| term.1).sum();
    let deviation = arrangement.unevenness();
    out.extend([ln(count.min(512.0)), ln((sample_rows / count).min(1e7)), ln(listed / sample_rows), deviation as f32]);
    let heaviest = by_block.terms().last().map_or(0.0, |term| term.0);
    // With no repeats to go by, the shares lean to what a shuffled column gives.
    let shares = [
        (reach[0] + 1.0) / (twice + 1.0),
        (reach[1] + 1.0) / (repeated - twice + 1.0),
        (*adjacent as f64 + 1.0 / count) / (repeated + 0.5),
        heaviest / count,
        in_most / distinct,
    ];
    out.extend(shares.map(|share| share as f32));
}

/// How the count grows inside a block.
fn of_insides(sample: &Sample, arrangement: &Arrangement, out: &mut Vec<f32>) {
    let (sample_rows, listed) = (sample.rows as f64, arrangement.by_block.total() as f64);
    let runs = arrangement.blocks.iter().map(|block| block.runs as f64).sum::<f64>();
    out.extend([1.0, ln(runs / sample_rows), ln(runs / listed), (arrangement.lone_rows as f64 / sample_rows) as f32]);
    for level in 0..3 {
        let in_parts = arrangement.blocks.iter().map(|block| block.in_parts[level] as f64).sum::<f64>().max(listed);
        out.extend([ln(in_parts / listed), ln((in_parts - listed + 0.5) / listed)]);
    }
}
