//! From a recipe to a weights file.

use rayon::prelude::*;

use super::recipe::{ModelName, Recipe};
use super::synthetic::{self, Example, Lake};
use crate::error::{Error, Result};
use crate::estimator::{Scale, lakes};
use crate::network::{Backend, Dataset, Network, Progress, TARGETS, WeightsFile};
use crate::random::{Draws, Random, stream};

/// Examples are generated in shards with seeds of their own, so threads do not change them.
const SHARD: usize = 1000;

/// The recipe's synthetic examples, shuffled. `made` is told of each shard's size.
pub(crate) fn generate(recipe: &Recipe, made: &(dyn Fn(usize) + Sync)) -> Dataset {
    let width = recipe.kind().inputs();
    let mut data =
        Dataset { features: vec![0.0; recipe.examples * width], targets: vec![[0.0; TARGETS]; recipe.examples] };
    let shards = data.features.par_chunks_mut(SHARD * width).zip(data.targets.par_chunks_mut(SHARD));
    shards.enumerate().for_each(|(index, (features, targets))| {
        let (random, mut shard) = (&mut stream(recipe.seed, 2 + index as u64), Dataset::default());
        while shard.targets.len() < targets.len() {
            let examples = match (&recipe.paper, recipe.model) {
                (Some(paper), _) => Vec::from_iter(synthetic::paper_example(random, paper.generator, paper.spike)),
                (None, ModelName::Blocks) => synthetic::blocks_examples(random),
                (None, ModelName::Lakes) => {
                    append_lake(random, &mut shard);
                    continue;
                }
                (None, _) => Vec::from_iter(synthetic::rows_example(random)),
            };
            examples.iter().for_each(|example| append(recipe, example, &mut shard));
        }
        features.copy_from_slice(&shard.features[..features.len()]);
        targets.copy_from_slice(&shard.targets[..targets.len()]);
        made(targets.len());
    });
    shuffle(&mut data, recipe.seed);
    data
}

/// Adds an example, unless its sample is empty or the whole column.
pub(super) fn append(recipe: &Recipe, Example { sample, ndv }: &Example, data: &mut Dataset) {
    if sample.rows == 0 || sample.rows == sample.population_rows {
        return;
    }
    recipe.kind().write_features(sample, &mut data.features);
    data.targets.push(match &recipe.paper {
        Some(paper) => {
            let sizes = [sample.population_rows, sample.rows, sample.distinct()].map(|size| size as f64);
            let floor = paper.gamma.map_or(0.0, |gamma| unavoidable_error(sizes, gamma).ln().powi(2));
            [(*ndv as f32).ln(), 0.0, floor as f32]
        }
        None => Scale::of(sample).targets(sample, *ndv),
    });
}

/// Adds several probes of one synthetic lake.
fn append_lake(random: &mut Random, data: &mut Dataset) {
    let rows = random.log_uniform(2e4, 2.5e5);
    let lake = Lake::draw_for_probing(random, rows);
    for _ in 0..5 {
        let Some((repeats, footprint, rows)) = lake.probe(random) else { continue };
        // Otherwise the sampler keeps the estimate that it had.
        if !repeats.are_shown(&footprint) && random.chance(0.8) {
            continue;
        }
        lakes::write_features(&repeats, &footprint, &mut data.features);
        let even_ndv = lakes::even_ndv(&repeats, rows);
        data.targets.push([lake.ndv, 1, rows].map(|ndv| (ndv as f64 / even_ndv).ln() as f32));
    }
}

/// Wu et al.'s `b(d, n) = sqrt((⌊(N - n)/4n × (ln(1/γ) - 2/e^c)⌋ + d) / d)`, the ratio error that
/// no estimator can avoid with probability `γ`. It is 1 where `n < d (ln d + c)`.
fn unavoidable_error([rows, sample_rows, distinct]: [f64; 3], gamma: f64) -> f64 {
    const C: f64 = 10.0;
    if sample_rows < distinct * (distinct.ln() + C) {
        return 1.0;
    }
    let hidden = ((rows - sample_rows) / (4.0 * sample_rows) * (-gamma.ln() - 2.0 / C.exp())).floor().max(0.0);
    ((hidden + distinct) / distinct).sqrt()
}

pub(super) fn shuffle(data: &mut Dataset, seed: u64) {
    let (mut random, width) = (stream(seed, 1), data.features.len() / data.targets.len().max(1));
    for last in (1..data.targets.len()).rev() {
        let other = random.below(last as u64) as usize;
        data.targets.swap(last, other);
        let (before, rest) = data.features.split_at_mut(last * width);
        before[other * width..][..width].swap_with_slice(&mut rest[..width]);
    }
}

/// Trains a new network on `data`.
pub(crate) fn train(recipe: &Recipe, mut data: Dataset, backend: Backend, progress: Progress) -> Result<WeightsFile> {
    let width = recipe.kind().inputs();
    // The paper argues against standardising, and relies on its logarithms.
    let (mean, scale) =
        if recipe.paper.is_some() { (vec![0.0; width], vec![1.0; width]) } else { standardisation(&data, width) };
    let mut weights = WeightsFile {
        model: recipe.model.as_str().to_string(),
        recipe: serde_json::to_string(recipe).map_err(|cause| Error::new(cause.to_string()))?,
        mean,
        scale,
        network: Network::random(recipe.layer_sizes(), &mut stream(recipe.seed, u64::MAX)),
    };
    weights.standardise(&mut data.features);
    weights.network = backend.train(&weights.network, &data, &recipe.schedule(), progress)?;
    Ok(weights)
}

/// Each feature's mean, and one over its deviation.
fn standardisation(data: &Dataset, width: usize) -> (Vec<f32>, Vec<f32>) {
    let mut sums = vec![(0.0, 0.0); width];
    for row in data.features.chunks_exact(width) {
        for ((sum, squares), &x) in sums.iter_mut().zip(row) {
            (*sum, *squares) = (*sum + f64::from(x), *squares + f64::from(x).powi(2));
        }
    }
    let count = data.targets.len() as f64;
    let moments =
        sums.into_iter().map(|(sum, squares)| (sum / count, (squares / count - (sum / count).powi(2)).max(0.0)));
    moments.map(|(mean, variance)| (mean as f32, (1.0 / (variance.sqrt() + 0.05)) as f32)).unzip()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_b_term_matches_its_definition() {
        // ⌊999,000 / 4,000 × (0.51083 - 0.00009)⌋ = 127.
        assert_eq!(unavoidable_error([1e6, 1000.0, 1.0], 0.6), 128_f64.sqrt());
        assert_eq!(unavoidable_error([1e6, 1000.0, 100.0], 0.6), 1.0);
    }
}
