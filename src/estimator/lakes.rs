//! What the `lakes` network is shown, and what its outputs mean. Weights files depend on these
//! exact features. All are shares and ratios, so a small synthetic lake can stand for a large one.

use crate::profile::{Footprint, Repeats, Tooth};

/// Where each bin of a tooth's share of matches starts.
const SHARES: [f64; 8] = [1e-9, 0.03, 0.12, 0.35, 0.6, 0.8, 0.92, 0.985];
/// Where each bin of its distance from the run starts.
const DISTANCES: [f64; 6] = [-1.0, -0.3, -0.1, 0.0, 0.1, 0.3];

pub(super) const WIDTH: usize = 18 + SHARES.len() + 2 * DISTANCES.len() + 8 + 5 + 10;

/// Its outputs are quantiles of the logarithm of the NDV over this.
pub(crate) fn even_ndv(repeats: &Repeats, population_rows: u64) -> f64 {
    repeats.even_share() * population_rows as f64
}

pub(crate) fn write_features(repeats: &Repeats, footprint: &Footprint, out: &mut Vec<f32>) {
    let mut features = Vec::with_capacity(WIDTH);
    of_run(repeats, &mut features);
    of_teeth(&repeats.teeth, &mut features);
    of_files(repeats, footprint, &mut features);
    of_ranges(repeats, footprint, &mut features);
    out.extend(features.into_iter().map(|feature| feature as f32));
}

fn of_run(repeats: &Repeats, out: &mut Vec<f64>) {
    let Repeats { comb, variety, run_novelty, run_place, .. } = repeats;
    let length = (comb.run.end - comb.run.start) as f64;
    let stretches = comb.slots as f64 / length;
    out.extend([length.ln(), (comb.stride as f64 / length).ln().min(2.5), repeats.multiplicity().ln()]);
    out.extend([(repeats.multiplicity() / stretches).min(2.0), (repeats.multiplicity() - 1.0 + 0.01).ln()]);
    out.extend([variety[0].ln().max(-3.0), (variety[1] / variety[0]).ln(), run_novelty[0].ln(), run_novelty[1].ln()]);
    out.extend(repeats.run_by_teeth.iter().chain(&repeats.teeth_by_teeth).map(|share| share.sqrt()));
    out.extend([run_place[0], run_place[1].ln()]);
}

/// The mean of `value` over `teeth`, each as heavy as its recurrences. 0 if they have none.
fn mean<'a>(teeth: impl Iterator<Item = &'a Tooth>, value: impl Fn(&Tooth) -> f64) -> f64 {
    let (sum, weight) = teeth
        .fold((0.0, 0.0), |(sum, weight), tooth| (sum + tooth.recurrences * value(tooth), weight + tooth.recurrences));
    if weight > 0.0 { sum / weight } else { 0.0 }
}

fn of_teeth(teeth: &[Tooth], out: &mut Vec<f64>) {
    let bin = |starts: &[f64], value: f64| starts.partition_point(|&start| start <= value).max(1) - 1;
    out.extend((0..SHARES.len()).map(|at| mean(teeth.iter(), |tooth| f64::from(bin(&SHARES, tooth.share) == at))));
    for at in 0..DISTANCES.len() {
        let there = || teeth.iter().filter(move |tooth| bin(&DISTANCES, tooth.distance) == at);
        out.extend([
            mean(teeth.iter(), |tooth| f64::from(bin(&DISTANCES, tooth.distance) == at)),
            mean(there(), |tooth| tooth.share),
        ]);
    }
    let spread = mean(teeth.iter(), |tooth| tooth.distance.powi(2));
    out.extend([mean(teeth.iter(), |tooth| tooth.share), mean(teeth.iter(), |tooth| tooth.focus), spread.sqrt()]);
    out.push(teeth.iter().filter(|tooth| tooth.share > 0.0).count() as f64 / teeth.len().max(1) as f64);
    // Where old keys go and new ones come, the same keys move up their files from day to day.
    for side in 0..2 {
        let slope = mean(teeth.iter(), |tooth| tooth.shift[side] * tooth.distance) / spread.max(1e-4);
        let scatter = mean(teeth.iter(), |tooth| (tooth.shift[side] - slope * tooth.distance).powi(2)).sqrt();
        out.extend([slope.asinh().clamp(-3.0, 3.0), scatter.sqrt().min(2.0)]);
    }
}

fn of_files(repeats: &Repeats, footprint: &Footprint, out: &mut Vec<f64>) {
    let (shares, even_share) =
        (&footprint.file_shares, repeats.even_share() / repeats.variety[1] / repeats.run_novelty[0]);
    let (files, largest) = (shares.len().max(1) as f64, shares.iter().copied().fold(1e-9, f64::max));
    let later: f64 = shares.iter().enumerate().map(|(file, share)| share * ((file as f64 + 0.5) / files - 0.5)).sum();
    out.extend([files.min(1000.0).ln(), (largest * files).ln(), (largest / even_share).ln().max(-3.0), 4.0 * later]);
    out.push((files * shares.iter().map(|share| share * share).sum::<f64>() - 1.0).clamp(0.0, 4.0).sqrt());
}

fn of_ranges(repeats: &Repeats, footprint: &Footprint, out: &mut Vec<f64>) {
    let Some(ranges) = footprint.ranges else { return out.extend([0.0; 10]) };
    let chunks = footprint.chunks as f64;
    out.extend([1.0, chunks.min(2000.0).ln(), ranges.overlap / chunks, ranges.correlation]);
    out.push((ranges.overlap / repeats.multiplicity()).ln().clamp(-3.0, 3.0));
    for [a, b] in [ranges.chunk_novelty, ranges.file_novelty] {
        out.extend([a.min(b), a.max(b)].map(|novelty| (novelty * repeats.multiplicity()).ln().clamp(-4.0, 4.0)));
    }
    out.push(footprint.novelty().max(1e-3).ln());
}
