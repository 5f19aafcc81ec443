//! Synthetic columns and samples of them. No real data goes into the shipped weights.
//!
//! A population is a short list of groups of equally frequent values, so a sample's profile
//! can be drawn without making a row, however large the table.

mod composed;
mod example;
mod grid;
mod laid_out;
mod lakes;
mod paper;
mod populations;
mod sparse_blocks;
mod thinning;

pub(crate) use composed::{Composed, Family, NULL};
pub(crate) use example::Example;
pub(crate) use lakes::Lake;
pub(crate) use paper::Generator;

use crate::profile::Sample;
use crate::random::{Draws, Random};
use example::total_rows;

/// A sample for Wu et al.'s model, at a rate from 1e-4 to 0.1.
pub(crate) fn paper_example(random: &mut Random, generator: Generator, spike: bool) -> Option<Example> {
    let groups = paper::population(random, generator, spike);
    let (rows, rate) = (total_rows(&groups), random.log_uniform(1e-4, 0.1));
    (rows >= 1e4).then(|| thinning::row_sample(random, &groups, rate))?.map(|(mut example, _)| {
        example.sample.population_rows = (rows as u64).max(example.sample.rows);
        example
    })
}

/// A uniform row sample of a column of 10 to 1e13 rows, at a rate from 1e-7 to 1.
pub(crate) fn rows_example(random: &mut Random) -> Option<Example> {
    let (rows, rate) = match random.unit() {
        pick if pick < 0.55 => (random.log_uniform(1e4, 3e9), random.log_uniform(3e-5, 0.1)),
        pick if pick < 0.92 => (random.log_uniform(10.0, 1e13), random.log_uniform(1e-7, 0.9)),
        _ => (random.log_uniform(10.0, 1e10), 1.0 - random.log_uniform(1e-3, 0.8)),
    };
    if !(2.0..2e9).contains(&(rows * rate)) {
        return None;
    }
    let groups = populations::population(random, rows);
    let (mut example, farthest_rank) = thinning::row_sample(random, &groups, rate)?;
    example.sample.span = grid::span(random, &example, &groups, grid::Seen { farthest_rank, stretch: None });
    Some(example)
}

/// Block samples: many of one small column laid out in full, and as many of columns of up to 1e12 rows
/// of which only the sampled blocks are generated. Now and then, some of a lake or a composed layout.
pub(crate) fn blocks_examples(random: &mut Random) -> Vec<Example> {
    let mut examples = laid_out::examples(random, 14);
    examples.extend((0..20).filter_map(|_| sparse_blocks::example(random)));
    if random.chance(0.3) {
        let rows = random.log_uniform(5e4, 3e5);
        let lake = Lake::draw(random, rows);
        examples.extend((0..6).filter_map(|_| lake.sample(random)));
    }
    let family = Family::ALL[random.below(Family::ALL.len() as u64) as usize];
    // Copies that the blocks happen to miss are for the comb to find.
    if family != Family::Copies && random.chance(0.6) {
        let rows = random.log_uniform(5e4, 1e6);
        let column = Composed::draw(random, family, rows);
        examples.extend((0..12).filter_map(|_| column.sample(random)));
    }
    for example in &mut examples {
        if random.chance(0.15) {
            keep_only_sets(&mut example.sample);
        }
    }
    examples
}

/// Forgets what a Parquet dictionary would not tell: the order and the counts inside each block.
fn keep_only_sets(sample: &mut Sample) {
    if let Some(arrangement) = &mut sample.arrangement {
        sample.by_row = arrangement.by_block.clone();
        arrangement.blocks.iter_mut().for_each(|block| (block.runs, block.in_parts) = (0, [0; 3]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::stream;

    #[test]
    fn examples_are_possible() {
        let random = &mut stream(1, 0);
        let mut examples: Vec<_> = (0..300).filter_map(|_| rows_example(random)).collect();
        examples.extend((0..300).filter_map(|_| paper_example(random, Generator::FixedSum, true)));
        examples.extend((0..4).flat_map(|_| blocks_examples(random)));
        assert!(examples.len() > 400);
        for Example { sample, ndv } in examples {
            assert!(0 < sample.distinct() && sample.distinct() <= ndv, "{ndv} from {sample:?}");
            assert!(
                sample.rows <= sample.population_rows
                    && sample.span.is_none_or(|span| span >= sample.distinct() as f64)
            );
        }
    }
}
