//! Populations that resemble the kinds of column that real tables hold.

use super::example::{Group, total_rows};
use crate::random::{Draws, Random};

/// A column of about `rows` rows: one kind of data, sometimes mixed with others.
pub(super) fn population(random: &mut Random, rows: f64) -> Vec<Group> {
    let mut groups = component(random, rows);
    let mut parts = 0;
    let mut mix_in = |groups: &mut Vec<Group>, more: Vec<Group>| {
        parts += 1;
        groups.extend(more.into_iter().map(|group| Group { component: parts, ..group }));
    };
    for _ in 0..3 {
        if !random.chance(0.16) {
            break;
        }
        let share = random.log_uniform(0.003, 1.0);
        mix_in(&mut groups, component(random, (rows * share).max(1.0)));
    }
    if random.chance(0.07) {
        // Typing errors and odd codes: a sprinkling of values that hardly repeat.
        let values = groups.iter().map(|group| group.values * group.count.min(1.0)).sum::<f64>();
        let strays = (values * random.log_uniform(0.02, 3.0)).min(0.02 * rows).ceil();
        mix_in(&mut groups, vec![Group::about(random.log_uniform(0.7, 20.0), strays)]);
    }
    if random.chance(0.14) {
        // A default such as 0 or ''.
        groups.insert(0, Group::about(rows * random.log_uniform(0.01, 50.0), 1.0));
        groups[0].component = parts + 1;
    }
    let shrink = (rows / total_rows(&groups)).min(1.0);
    for group in &mut groups {
        if group.exact {
            group.values = (group.values * shrink).ceil();
        } else {
            group.count *= shrink;
        }
    }
    groups
}

/// The same, with more constants and flags. In long runs they look like a default value that hides
/// a sorted tail, and real tables have far more of the first.
pub(super) fn for_blocks(random: &mut Random, rows: f64) -> Vec<Group> {
    match random.unit() {
        ..0.08 => categories(random, rows, 1.0..5.0),
        ..0.16 => power_law(random, rows, true),
        ..0.19 => power_law(random, rows, false),
        _ => population(random, rows),
    }
}

/// Draws whose chances fall as a power of their rank, from a domain that `ends` or one far larger than the rows.
pub(super) fn power_law(random: &mut Random, rows: f64, ends: bool) -> Vec<Group> {
    let (exponent, domain) = match ends {
        true => (random.uniform(0.2, 1.5), (rows * random.log_uniform(1e-3, 10.0)).max(10.0)),
        false => (random.uniform(0.95, 2.0), (rows * 1e3).max(2e9)),
    };
    let shift = if random.chance(0.7) { random.uniform(0.5, 1.5) } else { random.log_uniform(1.0, 1000.0) };
    // Each group's ranks lie within an eighth of each other.
    let mut groups = Vec::new();
    let mut rank = 0.0_f64;
    while rank < domain.floor() {
        let values = (rank / 8.0).floor().clamp(1.0, domain.floor() - rank);
        groups.push(Group::about((rank + (values - 1.0) / 2.0 + shift).powf(-exponent), values));
        rank += values;
    }
    let scale = rows / total_rows(&groups);
    groups.iter_mut().for_each(|group| group.count *= scale);
    groups
}

fn component(random: &mut Random, rows: f64) -> Vec<Group> {
    match random.unit() {
        kind if kind < 0.11 => vec![Group::exactly(1.0, rows.ceil())],
        kind if kind < 0.19 => fan_out(random, rows),
        kind if kind < 0.26 => repeats(random, rows),
        kind if kind < 0.38 => categories(random, rows, 1.2..60.0),
        _ => draws(random, rows),
    }
}

/// Groups with the given counts, in proportion to their weights, that come to `rows` rows.
fn with_counts(random: &mut Random, rows: f64, counts: Vec<(f64, f64)>) -> Vec<Group> {
    let scale = rows / counts.iter().map(|(count, weight)| count * weight).sum::<f64>();
    let groups =
        counts.into_iter().rev().map(|(count, weight)| Group::exactly(count, random.round(weight * scale) as f64));
    let groups: Vec<_> = groups.filter(|group| group.values > 0.0).collect();
    if groups.is_empty() { vec![Group::exactly(rows.ceil(), 1.0)] } else { groups }
}

/// A parent's key in its children: a fixed number each, a bounded one, or a panel with gaps.
fn fan_out(random: &mut Random, rows: f64) -> Vec<Group> {
    let most = if random.chance(0.4) { 20.0 } else { rows + 2.0 };
    let top = random.log_uniform(1.5, most).round();
    let steps = top.min(10.0);
    let (shape, full) = (random.unit(), random.log_uniform(1.0, 100.0));
    let weight = |step: f64| match shape {
        shape if shape < 0.5 => f64::from(step == steps),
        shape if shape < 0.8 || step < steps => 1.0,
        _ => full,
    };
    let counts = (1..=steps as u32).map(f64::from).map(|step| ((top * step / steps).round(), weight(step)));
    with_counts(random, rows, counts.collect())
}

/// Entities that each occur at least once, and `k` times with a chance that falls as
/// `k^-a e^(-k/s)`: near-keys, names, visits by customer.
fn repeats(random: &mut Random, rows: f64) -> Vec<Group> {
    let exponent = if random.chance(0.3) { random.uniform(-1.0, 1.0) } else { random.uniform(1.0, 4.0) };
    let cutoff = random.log_uniform(0.2, if exponent < 1.0 { 300.0 } else { 1e5 });
    let (mut counts, mut count) = (Vec::new(), 1.0_f64);
    while count <= (12.0 * cutoff).min(rows).max(2.0) {
        let width = (count / 4.0).floor().max(1.0);
        let middle = (count + (width - 1.0) / 2.0).round();
        counts.push((middle, width * middle.powf(-exponent) * (-middle / cutoff).exp()));
        count += width;
    }
    with_counts(random, rows, counts)
}

/// A short list of codes, each with a share of its own.
fn categories(random: &mut Random, rows: f64, values: std::ops::Range<f64>) -> Vec<Group> {
    let spread = if random.chance(0.25) { 0.0 } else { random.log_uniform(0.15, 3.0) };
    let mut weights: Vec<_> = (0..random.log_uniform(values.start, values.end).round() as usize)
        .map(|_| (spread * random.normal()).exp())
        .collect();
    weights.sort_by(|a, b| b.total_cmp(a));
    let scale = rows / weights.iter().sum::<f64>();
    weights.into_iter().map(|weight| Group::about(weight * scale, 1.0)).collect()
}

/// Independent draws from a domain, whose values' weights fall with their rank.
fn draws(random: &mut Random, rows: f64) -> Vec<Group> {
    let most = if random.chance(0.4) { rows.min(1e5) } else { 30.0 * rows };
    let domain = random.log_uniform(3.0, most.max(4.0)).ceil();
    let (kind, shape, other) = (random.unit(), random.unit(), random.unit());
    let between = |low: f64, high: f64, share: f64| low * (high / low).powf(share);
    let weight = |rank: f64| {
        let u = rank / domain;
        match kind {
            // Uniform.
            kind if kind < 0.17 => 1.0,
            // A range that tapers at its ends, like a date plus a delay.
            kind if kind < 0.24 => ((1.0 - u) / between(0.02, 1.0, shape)).min(1.0).powf(0.5 + 1.5 * other),
            // Zipf and Mandelbrot's law: words, places, products.
            kind if kind < 0.42 => (rank + between(0.3, 3.0 + domain.powf(0.6), other)).powf(-0.4 - 2.0 * shape),
            // Log-normal, by Tukey's approximation of the normal quantile.
            kind if kind < 0.62 => (4.91 * ((1.0 - u).powf(0.14) - u.powf(0.14)) * (0.1 + 2.7 * shape)).exp(),
            // Weibull: popularity with many nearly dead values.
            kind if kind < 0.76 => (-u.ln()).powf(between(0.15, 3.5, shape)),
            // A rounded measurement: a bell, an exponential or a heavier tail.
            _ => (-(2.0 + 20.0 * other) * u.powf(between(0.25, 2.5, shape))).exp(),
        }
    };
    // People favour round numbers: every few values, one is far more frequent.
    let heaping =
        (kind >= 0.62 && random.chance(0.2)).then(|| (random.log_uniform(4.0, 100.0), random.log_uniform(3.0, 300.0)));
    let mut groups = Vec::new();
    if kind < 0.17 {
        groups.push(Group::about(1.0, domain));
    } else {
        for edges in rank_edges(domain).windows(2) {
            let (count, values) = (weight((edges[0] + edges[1]) / 2.0), edges[1] - edges[0]);
            let (round, boost) =
                heaping.map_or((0.0, 1.0), |(every, boost)| (random.round(values / every) as f64, boost));
            groups.extend([Group::about(count * boost, round), Group::about(count, values - round)]);
        }
        groups.retain(|group| group.values > 0.0);
    }
    let scale = rows / total_rows(&groups);
    groups.iter_mut().for_each(|group| group.count *= scale);
    groups
}

/// Cuts the ranks `0..domain` into at most 80 groups, fine at both ends and in the middle.
fn rank_edges(domain: f64) -> Vec<f64> {
    let from_end =
        |steps: u32| (0..=steps).map(move |step| (domain / 4.0 + 1.0).powf(f64::from(step) / f64::from(steps)) - 1.0);
    let middle = (2..15).map(|step| domain * f64::from(step) / 16.0);
    let mut edges: Vec<_> =
        from_end(44).chain(middle).chain(from_end(16).map(|rank| domain - rank)).map(f64::round).collect();
    edges.sort_by(f64::total_cmp);
    edges.dedup();
    edges
}
