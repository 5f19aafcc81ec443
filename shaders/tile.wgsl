// A tile of rows on its way through the layers: what forward.wgsl and learn.wgsl share.
//
// A workgroup takes 4 × ROW_QUADS rows through the whole network. Their activations stay in `tile`, whose
// halves take turns as a layer's input and its output. A cell of it is one feature of four rows, so an
// invocation makes a 4 × 4 block of outputs from two vector loads for each input.
//
// The host prepends `tile`, `tile_start` and `wait_for_tile`, which are of workgroup memory unless a layer is
// too wide for that, and `weights` and `weight`, which are f16 where that loses nothing. Sums are always f32.

// Those of both halves of a tile.
override CELLS: u32;
override ROW_QUADS: u32;
override INPUTS: u32;
override OUTPUTS: u32;
override PRODUCTS: u32;
// Undoes the scaling of f16 weights, which keeps them from being subnormal.
override UNSCALE: f32;

const THREADS = 128u;
const LEAK = 0.01;

// `Product` in src/network/gpu/layout.rs explains the fields.
struct Product {
    depth: u32,
    quads: u32,
    slices: u32,
    weights_at: u32,
    bias_at: u32,
    gate_at: u32,
    saved_at: u32,
    finish: u32,
}

const ACTIVATE = 0u;
const OUTPUT = 1u;
const GATE = 2u;

@group(0) @binding(0) var<storage, read> products: array<Product>;
@group(1) @binding(0) var<storage, read> features: array<f32>;

// One feature of the four rows from `row` on. Those from `end` on are zero.
fn load_cell(row: u32, end: u32, feature: u32) -> vec4f {
    let rows = row + vec4u(0u, 1u, 2u, 3u);
    let at = min(rows, vec4u(end - 1u)) * INPUTS + feature;
    return select(vec4f(), vec4f(features[at.x], features[at.y], features[at.z], features[at.w]), rows < vec4u(end));
}

// Leaves each slice's part of the product at `destination`. A narrow layer is cut into several slices of its
// depth, so that it still has work for the whole workgroup.
fn multiply(product: Product, source: u32, destination: u32, thread: u32) {
    let run = (product.depth + product.slices - 1u) / product.slices;
    for (var job = thread; job < product.slices * product.quads * ROW_QUADS; job += THREADS) {
        let rows = job % ROW_QUADS;
        let block = job / ROW_QUADS;
        let first = block / product.quads * run;
        var input_at = source + first * ROW_QUADS + rows;
        var weight_at = product.weights_at + first * product.quads + block % product.quads;
        var sums = array<vec4f, 4>();
        for (var k = first; k < min(first + run, product.depth); k++) {
            let input = tile[input_at];
            let factors = weight(weight_at);
            sums[0] += input * factors.x;
            sums[1] += input * factors.y;
            sums[2] += input * factors.z;
            sums[3] += input * factors.w;
            input_at += ROW_QUADS;
            weight_at += product.quads;
        }
        let at = destination + 4u * block * ROW_QUADS + rows;
        tile[at] = sums[0];
        tile[at + ROW_QUADS] = sums[1];
        tile[at + 2u * ROW_QUADS] = sums[2];
        tile[at + 3u * ROW_QUADS] = sums[3];
    }
}

fn cells_of(product: Product) -> u32 {
    return 4u * product.quads * ROW_QUADS;
}

// A cell of what `multiply` left, with its slices and its bias added up.
fn total(product: Product, destination: u32, cell: u32) -> vec4f {
    var sum = tile[destination + cell];
    for (var slice = 1u; slice < product.slices; slice++) {
        sum += tile[destination + slice * cells_of(product) + cell];
    }
    if product.finish != GATE {
        let column = cell / ROW_QUADS;
        sum += weight(product.bias_at + column / 4u)[column % 4u];
    }
    return sum * UNSCALE;
}

// `value` where `gate` is positive, and leaked elsewhere.
fn gated(value: vec4f, gate: vec4f) -> vec4f {
    return select(value * LEAK, value, gate > vec4f());
}

// Where the input of product number `turn` lies.
fn half_of_tile(group: u32, turn: u32) -> u32 {
    return tile_start(group) + turn % 2u * (CELLS / 2u);
}
