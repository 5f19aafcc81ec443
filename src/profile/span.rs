//! How much room the sampled numbers leave for others.
//!
//! Identifiers, dates and prices lie on a grid. The number of grid points from the least to the
//! greatest sampled value, the *span*, hints at how many values the column can hold.

/// How a column's keys map back to numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyKind {
    /// The key is the value, as an `i64`.
    Integer,
    /// The key is the bits of an `f64`.
    Float,
    /// The key is a hash.
    Opaque,
}

/// Floats count as gridded when they have at most four decimals.
const FLOAT_STEPS: f64 = 1e4;

/// The span of distinct `keys`, or `None` when they lie on no grid or are too few to show one.
pub(crate) fn span(kind: KeyKind, keys: impl Iterator<Item = u64>) -> Option<f64> {
    let mut grid = None;
    let mut count = 0;
    for key in keys {
        let point = match kind {
            KeyKind::Opaque => return None,
            KeyKind::Integer => key as i64,
            KeyKind::Float => {
                let scaled = f64::from_bits(key) * FLOAT_STEPS;
                let on_grid = scaled.abs() < 1e13 && (scaled - scaled.round()).abs() < 1e-2;
                on_grid.then(|| scaled.round() as i64)?
            }
        };
        let (least, greatest, step) = grid.get_or_insert((point, point, 0));
        if *step != 1 {
            *step = greatest_common_divisor(point.abs_diff(*least), *step);
        }
        (*least, *greatest) = (point.min(*least), point.max(*greatest));
        count += 1;
    }
    let (least, greatest, step) = grid.filter(|&(_, _, step)| step > 0 && count > 2)?;
    let points = (greatest.abs_diff(least) / step) as f64 + 1.0;
    // Fewer points than values: floats that differ by less than a step.
    (points >= f64::from(count)).then_some(points)
}

/// The least and the greatest of `keys`, if they are integers.
pub(super) fn extremes(kind: KeyKind, keys: impl Iterator<Item = u64>) -> Option<(i64, i64)> {
    let points = (kind == KeyKind::Integer).then_some(keys)?.map(|key| (key as i64, key as i64));
    points.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

fn greatest_common_divisor(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_count_grid_points() {
        let integers = |values: &[i64]| span(KeyKind::Integer, values.iter().map(|&v| v as u64));
        let floats = |values: &[f64]| span(KeyKind::Float, values.iter().map(|v| v.to_bits()));
        assert_eq!(integers(&[30, -10, 0]), Some(5.0));
        assert_eq!(integers(&[1, 2]), None);
        assert_eq!(integers(&[i64::MIN, i64::MAX, 0]), Some(2f64.powi(64)));
        assert_eq!(floats(&[0.05, 0.01, 0.1]), Some(10.0));
        assert_eq!(floats(&[0.5, 1.0, 1.0 / 3.0]), None);
        assert_eq!(floats(&[0.5, 1.0, f64::NAN]), None);
    }
}
