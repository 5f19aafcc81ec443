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

/// The grid that some distinct keys lie on.
pub(super) struct Grid {
    /// `Opaque` once a key has lain on none.
    kind: KeyKind,
    min: i64,
    max: i64,
    step: u64,
    count: u64,
}

impl Grid {
    pub fn new(kind: KeyKind) -> Self {
        Self { kind, min: i64::MAX, max: i64::MIN, step: 0, count: 0 }
    }

    pub fn extend(&mut self, keys: impl Iterator<Item = u64>) {
        match self.kind {
            KeyKind::Opaque => {}
            KeyKind::Integer => keys.for_each(|key| self.add(key as i64)),
            KeyKind::Float => {
                for scaled in keys.map(|key| f64::from_bits(key) * FLOAT_STEPS) {
                    let is_on_grid = scaled.abs() < 1e13 && (scaled - scaled.round()).abs() < 1e-2;
                    if !is_on_grid {
                        self.kind = KeyKind::Opaque;
                        return;
                    }
                    self.add(scaled.round() as i64);
                }
            }
        }
    }

    #[inline]
    fn add(&mut self, point: i64) {
        if self.step != 1 && self.count > 0 {
            self.step = greatest_common_divisor(point.abs_diff(self.min), self.step);
        }
        self.min = self.min.min(point);
        self.max = self.max.max(point);
        self.count += 1;
    }

    /// With the grid of other keys.
    pub fn merged(mut self, other: Self) -> Self {
        let count = self.count + other.count;
        if other.count > 0 {
            self.step = greatest_common_divisor(self.step, other.step);
            self.add(other.min);
            self.add(other.max);
        }
        Self { kind: if other.kind == KeyKind::Opaque { other.kind } else { self.kind }, count, ..self }
    }

    /// `None` when the keys lie on no grid, or are too few to show one.
    pub fn span(&self) -> Option<f64> {
        let steps = self
            .max
            .abs_diff(self.min)
            .checked_div(self.step)
            .filter(|_| self.kind != KeyKind::Opaque && self.count > 2)?;
        // Fewer points than values: floats that differ by less than a step.
        Some(steps as f64 + 1.0).filter(|&points| points >= self.count as f64)
    }

    /// The least and the greatest key, if they are integers.
    pub fn extremes(&self) -> Option<(i64, i64)> {
        (self.kind == KeyKind::Integer && self.count > 0).then_some((self.min, self.max))
    }
}

/// The [span](Grid::span) of distinct `keys`.
pub(crate) fn span(kind: KeyKind, keys: impl Iterator<Item = u64>) -> Option<f64> {
    let mut grid = Grid::new(kind);
    grid.extend(keys);
    grid.span()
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
        let grid = |values: &[u64]| {
            let mut grid = Grid::new(KeyKind::Integer);
            grid.extend(values.iter().copied());
            grid
        };
        assert_eq!(grid(&[]).merged(grid(&[12, 0])).merged(grid(&[30, 18, 54])).span(), Some(10.0));
        assert_eq!(integers(&[i64::MIN, i64::MAX, 0]), Some(2f64.powi(64)));
        assert_eq!(floats(&[0.05, 0.01, 0.1]), Some(10.0));
        assert_eq!(floats(&[0.5, 1.0, 1.0 / 3.0]), None);
        assert_eq!(floats(&[0.5, 1.0, f64::NAN]), None);
    }
}
