//! The shaders against the CPU, on odd shapes and on failing devices.

use std::io::Write;

use half::f16;
use naga::back::{hlsl, msl};
use naga::valid::Validator;

use super::device::{Gpu, without_panics};
use super::inference::append_tiles;
use super::layout::{Layout, scaled_halves};
use super::shaders::Shader;
use super::shared::Shared;
use crate::network::counts::Counts;
use crate::network::tests::{LOSSES, problem, schedule};
use crate::network::{Backend, Dataset, Loss, Network, Schedule, cpu};
use crate::random::{Draws, Random, stream};

/// `NDV_REQUIRE_GPU` turns a missing adapter from a skip into a failure.
fn open() -> Option<Gpu> {
    let opened = Gpu::open(None).inspect_err(|error| {
        assert!(std::env::var_os("NDV_REQUIRE_GPU").is_none(), "{error}");
        // Not `eprintln!`, whose output the test harness hides.
        writeln!(std::io::stderr(), "GPU test skipped: {error}").unwrap();
    });
    opened.ok()
}

#[track_caller]
fn assert_close(cpu: &[f32], gpu: &[f32], case: &str) {
    assert_eq!(cpu.len(), gpu.len(), "{case}");
    let scale = cpu.iter().fold(0.0_f32, |most, value| most.max(value.abs())) / 20.0;
    for (index, (a, b)) in cpu.iter().zip(gpu).enumerate() {
        assert!((a - b).abs() <= 1e-3 * a.abs().max(scale), "{case} [{index}]: {a} on the CPU, {b} on the GPU");
    }
}

/// One to four layers. Some are too wide for a full tile, and some for workgroup memory.
fn random_sizes(random: &mut Random, outputs: usize) -> Vec<usize> {
    let mut sizes: Vec<_> = (0..=random.below(4)).map(|_| random.log_uniform(1.0, 140.0) as usize).collect();
    let widened = random.below(sizes.len() as u64) as usize;
    sizes[widened] = [sizes[widened], sizes[widened], 128, 171, 301, 513][random.below(6) as usize];
    sizes.push(outputs);
    sizes
}

#[test]
fn every_kernel_translates_for_metal_and_directx() {
    for sizes in [vec![117, 128, 128, 3], vec![600, 5, 1]] {
        let layout = Layout::of(&problem(&sizes, 1).0);
        let forward = [false, true].map(|has_halves| Shader::forward(&layout, has_halves));
        let training =
            [Shader::learn(&layout, LOSSES[1].0, 512), Shader::gradients(&layout, 8), Shader::adam(&layout, 8)];
        for Shader { source, constants } in forward.into_iter().chain(training) {
            let module = naga::front::wgsl::parse_str(&source)
                .unwrap_or_else(|error| panic!("{}", error.emit_to_string(&source)));
            let capabilities = msl::supported_capabilities() & hlsl::supported_capabilities();
            let info = Validator::new(Default::default(), capabilities).validate(&module).unwrap();
            let constants = constants.iter().map(|(name, value)| (name.to_string(), *value)).collect();
            let (module, info) =
                naga::back::pipeline_constants::process_overrides(&module, &info, None, &constants).unwrap();
            let options = msl::Options { lang_version: (2, 0), ..Default::default() };
            let (metal, translated) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
            assert!(metal.contains("kernel void") && translated.entry_point_names[0].is_ok());
            let mut directx = String::new();
            let written =
                hlsl::Writer::new(&mut directx, &Default::default(), &Default::default()).write(&module, &info, None);
            assert!(written.unwrap().entry_point_names[0].is_ok() && directx.contains("numthreads"));
        }
    }
}

#[test]
fn outputs_agree_with_the_cpu_on_any_shape() {
    let Some(mut gpu) = open() else { return };
    let random = &mut stream(1, 0);
    let mut shapes =
        vec![vec![1, 1], vec![106, 106, 53, 1], vec![117, 128, 128, 128, 3], vec![16, 32, 67], vec![5, 2000, 2]];
    shapes.extend((0..14).map(|round| random_sizes(random, 1 + round % 5)));
    for sizes in shapes {
        let rows = random.log_uniform(1.0, 300.0) as usize;
        // The small limit cuts a batch into many parts.
        gpu.buffer_bytes = if random.chance(0.5) { 10_000 } else { 1 << 27 };
        let (mut network, data) = problem(&sizes, rows);
        for has_halves in [false, true] {
            assert_eq!(scaled_halves(&network.parameters).is_some(), has_halves);
            let case = format!("{rows} rows of {sizes:?}, f16 {has_halves}");
            assert_close(
                &cpu::forward(&network, &data.features),
                &gpu.forward(&network, &data.features).unwrap(),
                &case,
            );
            network.parameters.iter_mut().for_each(|weight| *weight = f16::from_f32(*weight).to_f32());
        }
    }
}

#[test]
fn no_weight_reaches_the_device_as_a_subnormal() {
    let (mut network, data) = problem(&[40, 2], 9);
    network.parameters = (1..=82).map(|bits| f16::from_bits(bits * 12).to_f32()).collect();
    assert!(scaled_halves(&network.parameters).unwrap().iter().all(|&bits| f16::from_bits(bits).is_normal()));
    // Scaled, this would be infinite.
    assert_eq!(scaled_halves(&[1e-7, 100.0].map(|weight| f16::from_f32(weight).to_f32())), None);
    let Some(gpu) = open() else { return };
    assert_close(&cpu::forward(&network, &data.features), &gpu.forward(&network, &data.features).unwrap(), "subnormal");
}

#[test]
fn training_agrees_with_the_cpu_on_any_shape() {
    let Some(mut gpu) = open() else { return };
    let random = &mut stream(2, 0);
    for round in 0..10 {
        let (loss, outputs) = LOSSES[round % 2];
        let sizes = if round == 0 { vec![7, 520, outputs] } else { random_sizes(random, outputs) };
        let rows = random.log_uniform(1.0, 200.0) as usize;
        // The small limit splits both the examples and each batch.
        gpu.buffer_bytes = if round % 3 == 1 { 5_000 } else { 1 << 27 };
        let (network, data) = problem(&sizes, 3 * rows + 2);
        let schedule = Schedule { learning_rate: 1e-3, ..schedule(loss, 4, rows) };
        let losses = parking_lot::Mutex::new(Vec::new());
        let progress = |_, loss| losses.lock().push(loss);
        let case = format!("batches of {rows} for {sizes:?}");
        let on_cpu = Backend::Cpu.train(&network, &data, &schedule, &progress).unwrap();
        let on_gpu = gpu.train(&network, &data, &schedule, &progress).unwrap();
        // Adam makes a whole step of a gradient that is all rounding, so a few may differ.
        let pairs = on_cpu.parameters.iter().zip(&on_gpu.parameters);
        let differing = pairs.filter(|(a, b)| (*a - *b).abs() > 2e-5).count();
        assert!(differing <= network.parameters.len() / 1000, "{case}: {differing} differ");
        let losses = losses.into_inner();
        assert_close(&losses[..1], &losses[1..], &case);
    }
}

#[test]
fn a_second_call_sends_only_its_rows_and_steps_share_a_submit() {
    let Some(gpu) = open() else { return };
    let (network, data) = problem(&[8, 16, 3], 1600);
    gpu.forward(&network, &data.features).unwrap();
    gpu.take_counts();
    gpu.forward(&network, &data.features).unwrap();
    let expected =
        Counts { dispatches: 1, submits: 1, buffers: 0, bytes_sent: 1600 * 8 * 4 + 8, bytes_received: 100 * 49 * 4 };
    assert_eq!(gpu.take_counts(), expected);
    gpu.train(&network, &data, &schedule(LOSSES[1].0, 200, 8), &|_, _| ()).unwrap();
    let Counts { dispatches, submits, .. } = gpu.take_counts();
    assert_eq!((dispatches, submits), (600, 3));
}

#[test]
fn shaders_learn_a_gaussians_mean_and_deviation() {
    let Some(gpu) = open() else { return };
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
fn a_lost_device_is_an_error_and_the_next_call_gets_another() {
    let Some(first) = open() else { return };
    let (network, data) = problem(&[4, 4, 1], 10);
    let shared = Shared::new();
    assert!(shared.get(|| Gpu::open(Some("no such adapter"))).is_err());
    let gpu = shared.get(|| Ok(first)).unwrap();
    gpu.device.destroy();
    assert!(gpu.forward(&network, &data.features).unwrap_err().to_string().starts_with("the GPU failed"));
    assert!(gpu.train(&network, &data, &schedule(LOSSES[0].0, 2, 5), &|_, _| ()).is_err());
    let gpu = shared.get(|| Gpu::open(None)).unwrap();
    assert!(gpu.forward(&network, &data.features).is_ok());

    let waited = gpu.guarded::<()>(|| panic!("Error in Device::poll: Parent device is lost"));
    assert_eq!(waited.unwrap_err().to_string(), "the GPU failed: the device was lost or ran out of memory");
    assert!(shared.get(|| Gpu::open(None)).unwrap().forward(&network, &data.features).is_ok());
    assert_eq!(without_panics::<()>("no driver", || panic!()).unwrap_err().to_string(), "the GPU failed: no driver");
}

#[test]
fn a_tile_without_its_ticket_is_refused() {
    let mut outputs = Vec::new();
    append_tiles(&[0.5, 7.0, 1.5, 7.0], 2, 7.0, &mut outputs).unwrap();
    assert_eq!(outputs, [0.5, 1.5]);
    let error = append_tiles(&[0.5, 7.0, 1.5, 6.0], 2, 7.0, &mut outputs).unwrap_err();
    assert_eq!(error.to_string(), "the GPU failed: it returned a batch that it had not computed");
}
