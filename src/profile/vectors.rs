//! The loops of counting that vector instructions speed up. Each is compiled for several kinds of
//! processor, and the one to run is chosen at run time. All give the same results.

use multiversion::multiversion;

/// How many hashes are made at once. They stay in the first cache.
pub(super) const HASHES_AT_ONCE: usize = 256;

/// Hashing apart from the look-ups also lets their cache misses overlap.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn hash_each<T, H: Fn(&T) -> u64>(items: &[T], hash: H, hashes: &mut [u64]) {
    for (item, slot) in items.iter().zip(hashes) {
        *slot = hash(item);
    }
}

/// Folds each of `keys` into the hash at its place in `joint`.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn combine_each(joint: &mut [u64], keys: &[u64]) {
    for (joint, &key) in joint.iter_mut().zip(keys) {
        *joint = crate::random::combine(*joint, key);
    }
}

/// Sums three counts of each item. It is for counts of bits, which the oldest processors lack.
#[multiversion(targets("x86_64+avx2+popcnt"))]
pub(super) fn sum_each<T, C: Fn(&T) -> [u32; 3]>(items: &[T], counts: C) -> [u64; 3] {
    let mut sums = [0; 3];
    for item in items {
        let counts = counts(item);
        sums = [0, 1, 2].map(|place| sums[place] + u64::from(counts[place]));
    }
    sums
}
