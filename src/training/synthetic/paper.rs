//! Wu et al.'s populations, and the four heuristic generators of their ablation.

use rand::RngExt;
use rand_distr::Gamma;

use super::example::{Group, total_rows};
use crate::random::{Draws, Random};

/// `10^B`.
const MOST_ROWS: f64 = 1e9;

/// How the population's profile `F` is drawn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Generator {
    /// The paper's: the suffix sums of F are a sorted random vector with a fixed sum
    FixedSum,
    /// Each F_i is uniform
    Uniform,
    /// F_i is a random walk
    RandomWalk,
    /// F_i falls as a power of i
    PowerLaw,
    /// One of the last three
    Mixed,
}

pub(super) fn population(random: &mut Random, generator: Generator, spike: bool) -> Vec<Group> {
    let heuristics = [Generator::Uniform, Generator::RandomWalk, Generator::PowerLaw];
    match generator {
        Generator::FixedSum => {
            let (rows, length) =
                (random.log_uniform(1.0, MOST_ROWS).round(), random.log_uniform(1.0, MOST_ROWS).round());
            let mut groups = fixed_sum(random, rows, length);
            if spike {
                let rows = random.log_uniform(1.0, MOST_ROWS);
                let values = random.log_uniform(1.0, rows).round();
                groups.push(Group::exactly((rows / values).round().max(1.0), values));
            }
            groups
        }
        Generator::Mixed => {
            let pick = heuristics[random.below(3) as usize];
            heuristic(random, pick)
        }
        _ => heuristic(random, generator),
    }
}

/// The profile whose suffix sums are `length` sorted random parts of `rows`.
///
/// The vector is never built. Uniform parts of a fixed sum are scaled exponentials, and by Rényi's
/// representation the gap between the i-th and (i+1)-th largest is an exponential over i. That gap
/// is `F_i`. Beyond the first few, neighbouring i are merged into groups 10% wide.
fn fixed_sum(random: &mut Random, rows: f64, length: f64) -> Vec<Group> {
    let (mut gaps, mut first) = (Vec::new(), 1.0_f64);
    while first <= length {
        let width = (first / 10.0).floor().clamp(1.0, length - first + 1.0);
        let count = (first + (width - 1.0) / 2.0).round();
        let exponentials = Gamma::new(width, 1.0).map_or(width, |gamma| random.sample(gamma));
        gaps.push((count, exponentials / count));
        first += width;
    }
    // Flooring exponentials gives geometric parts; this scale gives them the mean `rows / length`.
    let scale = length / gaps.iter().map(|(count, gap)| count * gap).sum::<f64>() / (length / rows).ln_1p();
    let mut part = 0.0_f64;
    let groups = gaps.into_iter().rev().filter_map(|(count, gap)| {
        let before = part.floor();
        part += gap * scale;
        (part.floor() > before).then(|| Group::exactly(count, part.floor() - before))
    });
    groups.collect()
}

/// The paper names these generators' random parameters but not their ranges, which are ours.
fn heuristic(random: &mut Random, generator: Generator) -> Vec<Group> {
    let (length, height) = (random.log_uniform(1.0, 1e3).round(), random.log_uniform(1.0, 1e6));
    let (exponent, step) = (random.uniform(0.5, 3.0), height * random.log_uniform(0.01, 1.0));
    let mut walk = height;
    let mut groups: Vec<_> = (1..=length as u32)
        .map(|count| {
            let values = match generator {
                Generator::RandomWalk => {
                    walk = (walk + random.uniform(-step, step)).max(0.0);
                    walk
                }
                Generator::PowerLaw => height * f64::from(count).powf(-exponent),
                _ => random.uniform(0.0, height),
            };
            Group::exactly(count.into(), values.round())
        })
        .collect();
    let shrink = (MOST_ROWS / total_rows(&groups)).min(1.0);
    groups.iter_mut().for_each(|group| group.values = (group.values * shrink).round());
    groups.retain(|group| group.values > 0.0);
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::stream;

    #[test]
    fn populations_match_an_explicit_fixed_sum_vector() {
        let random = &mut stream(1, 0);
        for (rows, length) in [(10_000_u64, 1_u64), (10_000, 50), (5_000, 5_000), (500, 20_000)] {
            let (mut ours, mut explicit, mut sum) = (0.0, 0.0, 0.0);
            for _ in 0..40 {
                let groups = fixed_sum(random, rows as f64, length as f64);
                ours += groups.iter().map(|group| group.values).sum::<f64>();
                sum += total_rows(&groups) / 40.0;
                // Stars and bars. The largest part is the number of distinct values.
                let mut marks: Vec<_> = (0..rows + length - 1).map(|at| at < rows).collect();
                random.shuffle(&mut marks);
                explicit += marks.split(|star| !star).map(<[bool]>::len).max().unwrap() as f64;
            }
            assert!((ours / explicit - 1.0).abs() < 0.15, "{rows} rows in {length} parts: {ours} against {explicit}");
            assert!((sum / rows as f64 - 1.0).abs() < 0.1, "{rows} rows in {length} parts sum to {sum}");
        }
    }
}
