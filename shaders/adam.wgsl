// One Adam update of every parameter, from the sum of its gradient's splits. It follows step.wgsl.

override QUADS: u32;
override SPLITS: u32;

const THREADS = 256u;
const BETAS = vec2(0.9, 0.999);
const EPSILON = 1e-8;

@group(0) @binding(0) var<storage, read> gradients: array<f32>;
// Where each parameter's copy lies among the transposed weights, or 0.
@group(0) @binding(1) var<storage, read> mirrors: array<u32>;
@group(0) @binding(2) var<storage, read_write> parameters: array<f32>;
// The running mean of the gradient, and of its square.
@group(0) @binding(3) var<storage, read_write> moments: array<vec2f>;
// That of the last step that has run.
@group(0) @binding(4) var<storage, read_write> ticket: f32;

@compute @workgroup_size(THREADS)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(num_workgroups) groups: vec3u) {
    for (var at = id.x; at < 4u * QUADS; at += groups.x * THREADS) {
        var gradient = current.penalty * parameters[at];
        for (var split = 0u; split < SPLITS; split++) {
            gradient += gradients[4u * QUADS * split + at];
        }
        let moment = BETAS * moments[at] + (1.0 - BETAS) * vec2(gradient, gradient * gradient);
        let change = current.step_size * moment.x / (sqrt(moment.y * current.variance_scale) + EPSILON);
        let parameter = parameters[at] * current.shrink - change;
        parameters[at] = parameter;
        moments[at] = moment;
        if mirrors[at] != 0u {
            parameters[mirrors[at]] = parameter;
        }
    }
    if id.x == 0u {
        ticket = current.ticket;
    }
}
