//! The CPU back end against finite differences and itself, and the problems that the GPU's tests share.

use super::cpu::CpuLearner;
use super::*;
use crate::random::stream;

pub(super) const LOSSES: [(Loss, usize); 2] =
    [(Loss::SquaredAboveFloor, 1), (Loss::Quantiles { tail: 0.05, squared: 0.25 }, 3)];

fn noise(count: usize, seed: u64) -> Vec<f32> {
    let mut random = stream(seed, 0);
    (0..count).map(|_| random.normal() as f32).collect()
}

pub(super) fn problem(sizes: &[usize], rows: usize) -> (Network, Dataset) {
    let mut network = Network::random(sizes.to_vec(), &mut stream(1, 0));
    let jitter = noise(network.parameters.len(), 2);
    network.parameters.iter_mut().zip(jitter).for_each(|(parameter, jitter)| *parameter += 0.1 * jitter);
    let targets = noise(rows, 3).into_iter().map(|y| [y.clamp(-1.0, 0.5), -1.0, 0.5]).collect();
    (network, Dataset { features: noise(rows * sizes[0], 4), targets })
}

pub(super) fn schedule(loss: Loss, steps: usize, batch_size: usize) -> Schedule {
    Schedule { loss, steps, batch_size, learning_rate: 3e-3, anneal: true, penalty: 0.01, decay: 0.1, seed: 5 }
}

#[test]
fn gradients_match_finite_differences() {
    for (loss, outputs) in LOSSES {
        let (network, data) = problem(&[5, 7, 6, outputs], 300);
        let gradient = CpuLearner::new(&network, &data, loss).gradient(0..300).1.to_vec();
        for (index, analytic) in gradient.iter().enumerate() {
            let loss_at = |shift: f32| {
                let mut moved = network.clone();
                moved.parameters[index] += shift;
                CpuLearner::new(&moved, &data, loss).gradient(0..300).0
            };
            let numeric = (loss_at(1e-3) - loss_at(-1e-3)) / 2e-3;
            assert!(
                (numeric - analytic).abs() < 2e-3 + 0.02 * analytic.abs(),
                "{loss:?} [{index}]: {numeric} vs {analytic}"
            );
        }
    }
}

#[test]
fn training_does_not_depend_on_the_number_of_threads() {
    let (network, data) = problem(&[9, 16, 3], 1500);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Backend::Cpu.train(&network, &data, &schedule(LOSSES[1].0, 5, 700), &|_, _| ()).unwrap())
    });
    assert_eq!(one, three);
    assert_ne!(one, network);
}
