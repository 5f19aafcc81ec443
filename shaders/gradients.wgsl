// The gradient of every layer's weights and bias, in one dispatch. It follows step.wgsl.
//
// A workgroup takes a block of 32 inputs by 32 outputs, over one split of the batch's rows. Each invocation
// sums 4 × 4 of them. adam.wgsl adds the splits up, in a fixed order.

// The cells that learn.wgsl saves for four rows, and the quads of all weights and biases.
override SAVED: u32;
override QUADS: u32;
override SPLITS: u32;

const SIDE = 8u;
const BLOCK = 4u * SIDE;
// The quads of rows that are in workgroup memory at a time.
const STAGED = 8u;

// `Block` in src/network/gpu/layout.rs explains the fields.
struct Block {
    inputs: u32,
    quads: u32,
    first_input: u32,
    first_quad: u32,
    inputs_at: u32,
    deltas_at: u32,
    weights_at: u32,
    bias_at: u32,
}

@group(0) @binding(0) var<storage, read> blocks: array<Block>;
@group(0) @binding(1) var<storage, read> saved: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> gradients: array<vec4f>;

var<workgroup> inputs: array<vec4f, STAGED * BLOCK>;
var<workgroup> deltas: array<vec4f, STAGED * BLOCK>;

fn store(at: u32, sum: vec4f) {
    if current.is_continued == 1u {
        gradients[at] += sum;
    } else {
        gradients[at] = sum;
    }
}

@compute @workgroup_size(SIDE, SIDE)
fn main(
    @builtin(workgroup_id) id: vec3u,
    @builtin(local_invocation_id) place: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let block = blocks[id.x];
    let row_quads = (current.rows + 3u) / 4u;
    let run = (row_quads + SPLITS - 1u) / SPLITS;
    let end = min((id.y + 1u) * run, row_quads);
    var sums = array<vec4f, 4>();
    var bias = vec4f();
    for (var start = id.y * run; start < end; start += STAGED) {
        for (var job = thread; job < STAGED * BLOCK; job += SIDE * SIDE) {
            let column = job % BLOCK;
            let rows = start + job / BLOCK;
            let input = block.first_input + column;
            let output = 4u * block.first_quad + column;
            var cells = array<vec4f, 2>();
            if rows < end && input < block.inputs {
                cells[0] = saved[rows * SAVED + block.inputs_at + input];
            }
            if rows < end && output < 4u * block.quads {
                cells[1] = saved[rows * SAVED + block.deltas_at + output];
            }
            // Neighbouring invocations then read neighbouring cells, and so different banks.
            let at = job - column + column % 4u * SIDE + column / 4u;
            inputs[at] = cells[0];
            deltas[at] = cells[1];
        }
        workgroupBarrier();
        for (var rows = 0u; rows < STAGED * BLOCK; rows += BLOCK) {
            let x = rows + place.x;
            let y = rows + place.y;
            let by_output = mat4x4f(deltas[x], deltas[x + SIDE], deltas[x + 2u * SIDE], deltas[x + 3u * SIDE]);
            sums[0] += inputs[y] * by_output;
            sums[1] += inputs[y + SIDE] * by_output;
            sums[2] += inputs[y + 2u * SIDE] * by_output;
            sums[3] += inputs[y + 3u * SIDE] * by_output;
            if block.first_input == 0u {
                bias += vec4f(1.0) * by_output;
            }
        }
        workgroupBarrier();
    }
    let quad = block.first_quad + place.x;
    let first = block.first_input + 4u * place.y;
    if quad >= block.quads {
        return;
    }
    for (var offset = 0u; offset < 4u; offset++) {
        if first + offset < block.inputs {
            store(id.y * QUADS + block.weights_at + (first + offset) * block.quads + quad, sums[offset]);
        }
    }
    if first == 0u {
        store(id.y * QUADS + block.bias_at + quad, bias);
    }
}
