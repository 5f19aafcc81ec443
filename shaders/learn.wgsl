// The forward pass, the loss and the derivatives by every layer's output, in one dispatch. It follows
// tile.wgsl and step.wgsl. The way back is more products, by the transposed weights.

// The cells that are saved for four rows.
override SAVED: u32;
// One over the rows of the whole batch.
override ROW_WEIGHT: f32;
// `Loss` in src/network/learning.rs explains these and the formulas.
override IS_QUANTILES: bool;
override TAIL: f32;
override SQUARED: f32;

const TARGETS = 3u;
const HUBER = 4.0;

@group(1) @binding(1) var<storage, read> targets: array<f32>;
// Each layer's input, and the derivative by its output, for gradients.wgsl.
@group(1) @binding(2) var<storage, read_write> saved: array<vec4f>;
// Summed over the steps until the host asks, so that no step waits for a read-back.
@group(1) @binding(3) var<storage, read_write> losses: array<f32>;

fn squared_above_floor(index: u32, output: f32, wanted: vec3f) -> vec2f {
    let error = output - wanted[index];
    let excess = error * error - wanted.z;
    return vec2(abs(excess), select(2.0, -2.0, excess < 0.0) * error);
}

fn quantiles(index: u32, output: f32, wanted: vec3f) -> vec2f {
    let y = wanted.x;
    if (y <= wanted.y && output <= y) || (y >= wanted.z && output >= y) {
        return vec2(0.0);
    }
    let error = output - y;
    let quantile = vec3(TAIL, 0.5, 1.0 - TAIL)[index];
    let slope = select(-quantile, 1.0 - quantile, error > 0.0);
    let share = select(0.0, SQUARED, index == 1u);
    let bounded = clamp(error, -HUBER, HUBER);
    return vec2(slope * error + share * bounded * (2.0 * error - bounded), slope + 2.0 * share * bounded);
}

// The loss of output number `index` of a row, and its derivative.
fn loss_at(row: u32, index: u32, output: f32) -> vec2f {
    if row >= current.rows || index >= OUTPUTS {
        return vec2(0.0);
    }
    let at = (current.first_row + row) * TARGETS;
    let wanted = vec3(targets[at], targets[at + 1u], targets[at + 2u]);
    if IS_QUANTILES {
        return ROW_WEIGHT * quantiles(index, output, wanted);
    }
    return ROW_WEIGHT * squared_above_floor(index, output, wanted);
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let group = id.x;
    for (var job = thread; job < INPUTS * ROW_QUADS; job += THREADS) {
        let feature = job % INPUTS;
        let rows = job / INPUTS;
        let quad = group * ROW_QUADS + rows;
        let cell = load_cell(current.first_row + 4u * quad, current.first_row + current.rows, feature);
        tile[half_of_tile(group, 0u) + feature * ROW_QUADS + rows] = cell;
        saved[quad * SAVED + feature] = cell;
    }
    for (var turn = 0u; turn < PRODUCTS; turn++) {
        let product = products[turn];
        let destination = half_of_tile(group, turn + 1u);
        wait_for_tile();
        multiply(product, half_of_tile(group, turn), destination, thread);
        wait_for_tile();
        for (var cell = thread; cell < cells_of(product); cell += THREADS) {
            let column = cell / ROW_QUADS;
            let quad = group * ROW_QUADS + cell % ROW_QUADS;
            var value = total(product, destination, cell);
            if product.finish == ACTIVATE {
                value = gated(value, value);
            } else if product.finish == GATE {
                // This very invocation saved the activation, so no barrier is needed.
                value = gated(value, saved[quad * SAVED + product.gate_at + column]);
            } else {
                let a = loss_at(4u * quad, column, value.x);
                let b = loss_at(4u * quad + 1u, column, value.y);
                let c = loss_at(4u * quad + 2u, column, value.z);
                let d = loss_at(4u * quad + 3u, column, value.w);
                losses[4u * quad + column] += a.x + b.x + c.x + d.x;
                value = vec4(a.y, b.y, c.y, d.y);
            }
            tile[destination + cell] = value;
            saved[quad * SAVED + product.saved_at + column] = value;
        }
    }
}
