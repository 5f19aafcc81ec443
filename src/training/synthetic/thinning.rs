//! Drawing how often a group's values fall into a sample, without making rows.

use rand::RngExt;
use rand_distr::{Binomial, Poisson};

use super::example::{Example, Group};
use crate::profile::{ProfileBuilder, Sample};
use crate::random::{Draws, Random};

pub(super) fn binomial(random: &mut Random, trials: u64, probability: f64) -> u64 {
    let (mean, spread) = (trials as f64 * probability, trials as f64 * probability * (1.0 - probability));
    if spread > 400.0 {
        return ((mean + spread.sqrt() * random.normal()).round() as u64).min(trials);
    }
    // `Binomial` loses its precision when a huge number of trials meets a tiny probability.
    match (trials > 1 << 24, probability < 0.5) {
        (true, true) => poisson(random, mean).min(trials),
        (true, false) => trials - poisson(random, trials as f64 - mean).min(trials),
        _ => Binomial::new(trials, probability.clamp(0.0, 1.0)).map_or(0, |binomial| random.sample(binomial)),
    }
}

pub(super) fn poisson(random: &mut Random, mean: f64) -> u64 {
    Poisson::new(mean).map_or(0, |poisson| random.sample(poisson) as u64)
}

/// Samples each occurrence of `group`'s values with the chance `rate`, and calls
/// `seen(times, values)` for the values that were hit. Returns how many values were.
pub(super) fn thin(random: &mut Random, group: Group, rate: f64, mut seen: impl FnMut(&mut Random, u64, u64)) -> u64 {
    let (mean, values) = (group.count * rate, group.values as u64);
    let mut hit = 0;
    if (values as f64) < 3.0 * mean.sqrt().min(6.0) || mean > 150.0 || (group.exact && rate > 0.9999) {
        // Few values, or counts so high that a few draws can stand for all.
        let draws = values.min(18);
        for draw in 0..draws {
            let times = if group.exact { binomial(random, group.count as u64, rate) } else { poisson(random, mean) };
            let share = (values + draw) / draws;
            if times > 0 {
                hit += share;
                seen(random, times, share);
            }
        }
        return hit;
    }
    // One multinomial draw, as a chain of binomials over the count's distribution.
    let mut log_chance = if group.exact { group.count * (-rate).ln_1p() } else { -mean };
    let mut left = binomial(random, values, -log_chance.exp_m1());
    let mut chance_left = -log_chance.exp_m1();
    let last = if group.exact { group.count as u64 } else { u64::MAX }.min(400);
    hit = left;
    for times in 1..=last {
        if left == 0 {
            break;
        }
        let odds = if group.exact { (group.count - (times - 1) as f64) * rate / (1.0 - rate) } else { mean };
        log_chance += (odds / times as f64).ln();
        let chance = log_chance.exp();
        let taken = match chance / chance_left {
            share if times == last || !(0.0..1.0).contains(&share) => left,
            share if share * (left as f64) < 1e-6 && (times as f64) < mean => 0,
            share => binomial(random, left, share),
        };
        if taken > 0 {
            seen(random, times, taken);
        }
        (left, chance_left) = (left - taken, chance_left - chance);
    }
    hit
}

/// Of the `missed` values of `group` that a sample at `rate` did not hit, those that do occur.
pub(super) fn unseen(random: &mut Random, group: Group, rate: f64, missed: u64) -> u64 {
    if group.exact { missed } else { binomial(random, missed, -(-group.count * (1.0 - rate)).exp_m1()) }
}

/// The rank of the farthest of `hit` values scattered over a group that starts at rank `start`.
pub(super) fn farthest(random: &mut Random, start: f64, group: Group, hit: u64) -> f64 {
    start + hit as f64 + ((group.values - hit as f64) * random.unit().powf(1.0 / hit as f64)).round()
}

/// A uniform row sample, unless it is empty, and the rank of the farthest value that it saw.
pub(super) fn row_sample(random: &mut Random, groups: &[Group], rate: f64) -> Option<(Example, f64)> {
    let mut profile = ProfileBuilder::default();
    let (mut ndv, mut rank, mut farthest_rank, mut unsampled_rows) = (0, 0.0, 0.0, 0.0);
    for &group in groups {
        let mut sampled_rows = 0.0;
        let hit = thin(random, group, rate, |_, times, values| {
            profile.add(times, values);
            sampled_rows += times as f64 * values as f64;
        });
        let missed = unseen(random, group, rate, group.values as u64 - hit);
        let rows = group.count * group.values;
        unsampled_rows += if group.exact { rows - sampled_rows } else { rows * (1.0 - rate) }.max(missed as f64);
        ndv += hit + missed;
        if hit > 0 {
            farthest_rank = farthest(random, rank, group, hit);
        }
        rank += group.values;
    }
    let profile = profile.finish();
    let rows = profile.total() + unsampled_rows.round() as u64;
    (profile.total() > 0).then(|| (Example { sample: Sample::of_rows(profile, rows), ndv }, farthest_rank))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::stream;

    #[test]
    fn thinning_follows_the_binomial_distribution() {
        let (example, _) = row_sample(&mut stream(1, 0), &[Group::exactly(3.0, 1e6)], 0.2).unwrap();
        assert_eq!((example.ndv, example.sample.population_rows), (1_000_000, 3_000_000));
        for (times, expected) in [(1, 384_000), (2, 96_000), (3, 8_000), (4, 0)] {
            let seen = example.sample.by_row.values_seen(times);
            assert!(seen.abs_diff(expected) as f64 <= 5.0 * (expected as f64).sqrt(), "f_{times} = {seen}");
        }
    }
}
