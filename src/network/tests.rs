//! The two back ends against finite differences, each other, and a known answer.

use super::cpu::CpuLearner;
use super::*;
use crate::random::stream;

const LOSSES: [(Loss, usize); 2] = [(Loss::SquaredAboveFloor, 1), (Loss::Quantiles { tail: 0.05, squared: 0.25 }, 3)];

fn noise(count: usize, seed: u64) -> Vec<f32> {
    let mut random = stream(seed, 0);
    (0..count).map(|_| random.normal() as f32).collect()
}

fn problem(sizes: &[usize], rows: usize) -> (Network, Dataset) {
    let mut network = Network::random(sizes.to_vec(), &mut stream(1, 0));
    let jitter = noise(network.parameters.len(), 2);
    network.parameters.iter_mut().zip(jitter).for_each(|(parameter, jitter)| *parameter += 0.1 * jitter);
    let targets = noise(rows, 3).into_iter().map(|y| [y.clamp(-1.0, 0.5), -1.0, 0.5]).collect();
    (network, Dataset { features: noise(rows * sizes[0], 4), targets })
}

fn schedule(loss: Loss, steps: usize, batch_size: usize) -> Schedule {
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

#[cfg(feature = "gpu")]
mod wgsl {
    use std::io::Write;

    use wgpu::naga;

    use super::gpu::Gpu;
    use super::*;

    /// `NDV_REQUIRE_GPU` turns a missing adapter from a skip into a failure.
    fn open(most_buffer_bytes: usize) -> Option<Gpu> {
        let opened = Gpu::open(most_buffer_bytes).inspect_err(|error| {
            assert!(std::env::var_os("NDV_REQUIRE_GPU").is_none(), "{error}");
            // Not `eprintln!`, whose output the test harness hides.
            writeln!(std::io::stderr(), "GPU test skipped: {error}").unwrap();
        });
        opened.ok()
    }

    fn assert_close(cpu: &[f32], gpu: &[f32]) {
        assert_eq!(cpu.len(), gpu.len());
        for (index, (a, b)) in cpu.iter().zip(gpu).enumerate() {
            assert!((a - b).abs() <= 1e-3 * a.abs().max(0.1), "[{index}]: {a} on the CPU, {b} on the GPU");
        }
    }

    #[test]
    fn shaders_are_valid() {
        for source in gpu::sources() {
            let module = naga::front::wgsl::parse_str(source).unwrap();
            naga::valid::Validator::new(Default::default(), naga::valid::Capabilities::all())
                .validate(&module)
                .unwrap();
            assert_eq!(module.entry_points.len(), 1);
        }
    }

    #[test]
    fn outputs_agree_with_the_cpu() {
        let Some(gpu) = open(40_000) else { return };
        for (sizes, rows) in [(&[1, 1][..], 1), (&[15, 33, 1], 31), (&[106, 106, 53, 3], 257), (&[16, 32, 64], 700)] {
            let (mut network, data) = problem(sizes, rows);
            assert_close(&cpu::forward(&network, &data.features), &gpu.forward(&network, &data.features).unwrap());
            network.parameters.iter_mut().for_each(|weight| *weight = half::f16::from_f32(*weight).to_f32());
            assert_close(&cpu::forward(&network, &data.features), &gpu.forward(&network, &data.features).unwrap());
        }
    }

    #[test]
    fn training_agrees_with_the_cpu() {
        // The small limit splits both the examples and each batch.
        for limit in [usize::MAX, 5_000] {
            let Some(gpu) = open(limit) else { return };
            for (loss, outputs) in LOSSES {
                let (network, data) = problem(&[17, 33, 5, outputs], 400);
                let schedule = schedule(loss, 8, 97);
                let losses = parking_lot::Mutex::new(Vec::new());
                let progress = |_, loss| losses.lock().push(loss);
                let on_cpu = Backend::Cpu.train(&network, &data, &schedule, &progress).unwrap();
                assert_close(&on_cpu.parameters, &gpu.train(&network, &data, &schedule, &progress).unwrap().parameters);
                let losses = losses.into_inner();
                assert_close(&losses[..1], &losses[1..]);
            }
        }
    }

    #[test]
    fn shaders_learn_a_gaussians_mean_and_deviation() {
        let Some(gpu) = open(usize::MAX) else { return };
        let gaussians = |count: usize, seed: u64| {
            let (mut random, mut data) = (stream(seed, 0), Dataset::default());
            for _ in 0..count {
                let (mean, deviation) = (random.uniform(-1.0, 1.0), random.uniform(0.0, 1.0));
                let mut draws: Vec<_> = (0..15).map(|_| (mean + deviation * random.normal()) as f32).collect();
                draws.sort_by(f32::total_cmp);
                data.features.extend(draws);
                data.targets.push([mean as f32, deviation as f32, 0.0]);
            }
            data
        };
        let schedule = Schedule { learning_rate: 1e-2, penalty: 0.0, ..schedule(Loss::SquaredAboveFloor, 400, 64) };
        let start = Network::random(vec![15, 31, 2], &mut stream(6, 0));
        let learned = gpu.train(&start, &gaussians(8192, 7), &schedule, &|_, _| ()).unwrap();
        let test = gaussians(200, 8).features;
        let mut distance = [0.0; 2];
        for (draws, output) in test.chunks(15).zip(gpu.forward(&learned, &test).unwrap().chunks(2)) {
            let mean = draws.iter().sum::<f32>() / 15.0;
            let deviation = (draws.iter().map(|x| (x - mean).powi(2)).sum::<f32>() / 15.0).sqrt();
            distance[0] += (output[0] - mean).abs() / 200.0;
            distance[1] += (output[1] - deviation).abs() / 200.0;
        }
        assert!(distance[0] < 0.06 && distance[1] < 0.08, "far from the maximum-likelihood estimates: {distance:?}");
    }

    #[test]
    fn a_lost_device_is_an_error() {
        let Some(gpu) = open(usize::MAX) else { return };
        let (network, data) = problem(&[4, 4, 1], 10);
        gpu.lose();
        assert!(gpu.forward(&network, &data.features).unwrap_err().to_string().starts_with("the GPU failed"));
        assert!(gpu.train(&network, &data, &schedule(LOSSES[0].0, 2, 5), &|_, _| ()).is_err());
    }

    #[test]
    fn a_panic_in_the_wait_is_an_error_and_retires_the_device() {
        let Some(gpu) = open(usize::MAX) else { return };
        let waited = gpu.surviving_loss::<()>(|| panic!("Error in Device::poll: Parent device is lost"));
        assert_eq!(waited.unwrap_err().to_string(), "the GPU failed: the device was lost or ran out of memory");
        let (network, data) = problem(&[4, 4, 1], 10);
        assert!(gpu.forward(&network, &data.features).is_err());
    }
}
