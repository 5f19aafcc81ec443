// The whole forward pass in one dispatch. It follows tile.wgsl.

struct Part {
    rows: u32,
    // Differs from one part to the next.
    ticket: f32,
}

@group(1) @binding(1) var<uniform> part: Part;
// For each workgroup, its rows' outputs and then the ticket, which shows that it has run.
@group(1) @binding(2) var<storage, read_write> results: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let group = id.x;
    for (var job = thread; job < INPUTS * ROW_QUADS; job += THREADS) {
        let feature = job % INPUTS;
        let rows = job / INPUTS;
        let cell = load_cell(4u * (group * ROW_QUADS + rows), part.rows, feature);
        tile[half_of_tile(group, 0u) + feature * ROW_QUADS + rows] = cell;
    }
    let results_at = group * (4u * ROW_QUADS * OUTPUTS + 1u);
    for (var turn = 0u; turn < PRODUCTS; turn++) {
        let product = products[turn];
        let destination = half_of_tile(group, turn + 1u);
        wait_for_tile();
        multiply(product, half_of_tile(group, turn), destination, thread);
        wait_for_tile();
        for (var cell = thread; cell < cells_of(product); cell += THREADS) {
            let sum = total(product, destination, cell);
            let column = cell / ROW_QUADS;
            if product.finish == ACTIVATE {
                tile[destination + cell] = gated(sum, sum);
            } else if column < OUTPUTS {
                let at = results_at + 4u * (cell % ROW_QUADS) * OUTPUTS + column;
                results[at] = sum.x;
                results[at + OUTPUTS] = sum.y;
                results[at + 2u * OUTPUTS] = sum.z;
                results[at + 3u * OUTPUTS] = sum.w;
            }
        }
    }
    if thread == 0u {
        results[results_at + 4u * ROW_QUADS * OUTPUTS] = part.ticket;
    }
}
