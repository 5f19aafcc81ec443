//! What every estimator promises, and the refusal of bad weights.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::network::WeightsFile;
use crate::profile::{BlockCounter, BlockCounts, KeyKind};

fn all_estimators() -> Vec<Estimator> {
    let names = ["auto", "paper", "rows", "blocks"].into_iter().chain(CLASSICAL.map(|formula| formula.name));
    names.map(|name| Estimator::default().with_model(name).unwrap()).collect()
}

/// Numbers of every magnitude up to `2^bits`.
fn magnitude(bits: u32) -> impl Strategy<Value = u64> {
    (0..=bits).prop_flat_map(|bits| 1..=1_u64 << bits)
}

fn check_bounds(sample: &Sample) -> std::result::Result<(), TestCaseError> {
    for estimator in all_estimators() {
        let Estimate { ndv, low, high, .. } = estimator.estimate(std::slice::from_ref(sample)).unwrap()[0];
        let chain = [
            sample.distinct(),
            low.unwrap_or(ndv),
            ndv,
            high.unwrap_or(ndv),
            sample.most_possible(),
            sample.population_rows,
        ];
        prop_assert!(chain.is_sorted(), "{estimator:?}: {chain:?}");
    }
    if sample.rows < sample.population_rows {
        // Clamping would hide a NaN.
        let (profile, rows) = sample.as_uniform();
        for formula in CLASSICAL {
            prop_assert!(!(formula.estimate)(profile, rows).is_nan(), "{}", formula.name);
        }
        let mut features = Vec::new();
        Kind::Blocks.write_features(sample, &mut features);
        prop_assert!(features.iter().all(|feature| feature.is_finite()), "{features:?}");
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_profile_is_answered_within_its_bounds(pairs in prop::collection::vec((magnitude(20), magnitude(36)), 1..8), unseen in magnitude(62)) {
        let rows = pairs.iter().map(|(times, values)| times * values).sum::<u64>() + unseen - 1;
        check_bounds(&Sample::from_profile(pairs, rows).unwrap())?;
    }

    #[test]
    fn any_blocks_are_answered_within_their_bounds(blocks in prop::collection::vec(prop::collection::vec(magnitude(10), 1..40), 1..12), unseen in magnitude(50)) {
        let mut counter = BlockCounter::new(KeyKind::Integer);
        for (index, keys) in blocks.iter().enumerate() {
            counter.add(&BlockCounts::of_rows(keys), index as f64 / blocks.len() as f64);
        }
        check_bounds(&counter.sample(counter.rows() + unseen - 1))?;
    }
}

fn estimate(pairs: &[(u64, u64)], rows: u64) -> Estimate {
    Estimator::default().estimate(&[Sample::from_profile(pairs.iter().copied(), rows).unwrap()]).unwrap()[0]
}

#[test]
fn constants_flags_and_keys_are_recognised_at_every_scale() {
    for (rows, sampled) in
        [(10, 6), (1000, 100), (1_000_000, 1000), (10_u64.pow(10), 1000), (10_u64.pow(13), 10_u64.pow(9))]
    {
        assert_eq!(estimate(&[(sampled, 1)], rows).ndv, 1);
        assert_eq!(estimate(&[(sampled / 2, 2)], rows).ndv, 2);
        assert_eq!(estimate(&[(1, sampled)], rows).ndv, rows);
    }
}

#[test]
fn a_few_values_in_long_runs_are_not_taken_to_hide_many() {
    for (values, most) in [(1, 1), (2, 2), (3, 4), (5, 7)] {
        let mut counter = BlockCounter::new(KeyKind::Opaque);
        (0..32).for_each(|block| counter.add(&BlockCounts::of_rows(&[block * values / 32; 1500]), block as f64 / 32.0));
        let ndv = Estimator::default().estimate(&[counter.sample(1_500_000)]).unwrap()[0].ndv;
        assert!(ndv <= most, "{ndv} for {values} values");
    }
}

#[test]
fn a_few_strays_among_a_default_value_stand_for_few() {
    // Each block has a 50th of the rows, and one of 50 strays.
    for (blocks, block_rows) in [(4, 120_000), (8, 120_000), (13, 20_000), (25, 120_000)] {
        let mut counter = BlockCounter::new(KeyKind::Opaque);
        for block in 0..blocks {
            let mut keys = vec![0; block_rows];
            keys[777] = block + 1;
            counter.add(&BlockCounts::of_rows(&keys), block as f64 / blocks as f64);
        }
        let sample = counter.sample(50 * block_rows as u64);
        let Estimate { ndv, low, high, .. } = Estimator::default().estimate(&[sample]).unwrap()[0];
        assert!(ndv <= 130 && low <= Some(51) && high >= Some(51), "{blocks} blocks: {low:?} {ndv} {high:?}");
    }
}

#[test]
fn the_estimate_meets_the_exact_count_as_the_rate_nears_one() {
    // 100,000 values of two rows each, sampled in expectation.
    for (rate, tolerance) in [(0.5, 0.15), (0.9, 0.02), (0.99, 0.002), (1.0, 0.0)] {
        let pairs = [(1, (2e5 * rate * (1.0 - rate)) as u64), (2, (1e5 * rate * rate) as u64)];
        let Estimate { ndv, low, high, .. } = estimate(&pairs, 200_000);
        assert!((ndv as f64 / 1e5 - 1.0).abs() <= tolerance, "{ndv} at rate {rate}");
        assert!((high.unwrap() - low.unwrap()) as f64 <= 4e5 * tolerance, "{low:?} to {high:?} at rate {rate}");
    }
}

#[test]
fn impossible_profiles_are_refused() {
    let refusal =
        |pairs: &[(u64, u64)], rows| Sample::from_profile(pairs.iter().copied(), rows).unwrap_err().to_string();
    assert_eq!(refusal(&[(2, 6)], 10), "the sample holds 12 rows, more than the population's 10");
    assert_eq!(refusal(&[(0, 1)], 10), "a profile cannot count values that were seen 0 times");
    assert_eq!(refusal(&[(u64::MAX, 2)], u64::MAX), "the sample holds more rows than 64 bits can count");
    assert_eq!(refusal(&[], 10), "the sample is empty, so it says nothing of the population's 10 rows");
    assert_eq!(estimate(&[], 0), Estimate::certain(0, Method::Exact));
}

#[test]
fn bad_weights_are_refused_with_the_reason() {
    let good = Learned::shipped("rows").unwrap().unwrap().weights.clone();
    let bytes = good.to_bytes().unwrap();
    assert_eq!(Learned::parse(&bytes).unwrap().weights, good);
    let refusal = |bytes: &[u8]| Learned::parse(bytes).unwrap_err().to_string();
    for length in [0, 7, 100, bytes.len() - 1] {
        assert!(refusal(&bytes[..length]).starts_with("truncated, or not a safetensors file"));
    }
    let mut newer = bytes.clone();
    let version = memchr::memmem::find(&bytes, b"\"format_version\":\"1\"").unwrap();
    newer[version + 18] = b'7';
    assert_eq!(refusal(&newer), "its format version is 7, and this release reads version 1");
    let mut with_nan = bytes.clone();
    with_nan.splice(bytes.len() - 2.., half::f16::NAN.to_le_bytes());
    assert!(refusal(&with_nan).ends_with("holds a NaN or an infinity"));
    let mislabelled = WeightsFile { model: "paper".to_string(), ..good };
    assert_eq!(
        refusal(&mislabelled.to_bytes().unwrap()),
        "its shape is 55 inputs to 3 outputs, where a paper model has 106 to 1"
    );
}
