// What the training kernels are told of one part of one step's batch. Many of these lie in one buffer, and
// a dynamic offset picks each in turn. `Step` in src/network/gpu/learner.rs explains the fields.

struct Step {
    first_row: u32,
    rows: u32,
    is_continued: u32,
    ticket: f32,
    step_size: f32,
    variance_scale: f32,
    penalty: f32,
    shrink: f32,
}

@group(2) @binding(0) var<uniform> current: Step;
