//! Seeded randomness that is the same on every platform.

use rand::{RngExt, SeedableRng};

pub(crate) type Random = rand_pcg::Pcg64Mcg;

/// The generator for one of a seed's independent streams.
pub(crate) fn stream(seed: u64, stream: u64) -> Random {
    Random::seed_from_u64(mix(seed) ^ stream)
}

/// A bijection that spreads every input bit over the output (Stafford's variant 13).
#[inline]
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// [`mix`] for uses that rank values by their hash. `mix` leaves 0 as it is, which would make the
/// commonest of values the most extreme.
#[inline]
pub(crate) fn salted(key: u64) -> u64 {
    mix(key ^ 0x5851_f42d_4c95_7f2d)
}

/// Folds `next` into an order-dependent hash.
#[inline]
pub(crate) fn combine(hash: u64, next: u64) -> u64 {
    mix(hash.wrapping_add(0x9e37_79b9_7f4a_7c15)).wrapping_add(next)
}

/// Draws that read as what they mean.
pub(crate) trait Draws: RngExt {
    fn unit(&mut self) -> f64 {
        self.random()
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    fn uniform(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.unit()
    }

    fn log_uniform(&mut self, low: f64, high: f64) -> f64 {
        self.uniform(low.ln(), high.ln()).exp()
    }

    /// One of `0..count`, or 0 when `count` is 0.
    fn below(&mut self, count: u64) -> u64 {
        ((u128::from(self.random::<u64>()) * u128::from(count)) >> 64) as u64
    }

    fn normal(&mut self) -> f64 {
        self.sample(rand_distr::StandardNormal)
    }

    fn exponential(&mut self) -> f64 {
        self.sample(rand_distr::Exp1)
    }

    /// Rounds up or down so that the mean stays `value`.
    fn round(&mut self, value: f64) -> u64 {
        (value + self.unit()) as u64
    }

    fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last as u64 + 1) as usize);
        }
    }
}

impl Draws for Random {}
