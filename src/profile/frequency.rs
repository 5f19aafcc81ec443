//! The frequency profile: how many values were seen once, twice, and so on.

/// `f_j`, the number of values seen exactly `j` times, for every `j` that occurs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Profile {
    /// `(j, f_j)` in ascending `j`, with no zeros.
    entries: Vec<(u64, u64)>,
    total: u64,
    distinct: u64,
}

impl Profile {
    /// From `(j, f_j)` pairs in any order. A repeated `j` adds up, and totals saturate.
    pub fn new(pairs: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let mut entries: Vec<_> = pairs.into_iter().filter(|&(times, values)| times > 0 && values > 0).collect();
        entries.sort_unstable_by_key(|&(times, _)| times);
        entries.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            if same {
                kept.1 = kept.1.saturating_add(next.1);
            }
            same
        });
        let (mut total, mut distinct) = (0u64, 0u64);
        for &(times, values) in &entries {
            total = total.saturating_add(times.saturating_mul(values));
            distinct = distinct.saturating_add(values);
        }
        Self { entries, total, distinct }
    }

    /// From the number of times that each value was seen.
    pub fn of_counts(counts: impl IntoIterator<Item = u64>) -> Self {
        let mut builder = ProfileBuilder::default();
        counts.into_iter().for_each(|times| builder.add(times, 1));
        builder.finish()
    }

    pub fn entries(&self) -> &[(u64, u64)] {
        &self.entries
    }

    /// [`Self::entries`] as floats, for formulas.
    pub fn terms(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        self.entries.iter().map(|&(times, values)| (times as f64, values as f64))
    }

    /// `n = Σ j f_j`.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// `d = Σ f_j`.
    pub fn distinct(&self) -> u64 {
        self.distinct
    }

    /// `f_j`.
    pub fn values_seen(&self, times: u64) -> u64 {
        let entry = self.entries.iter().find(|entry| entry.0 >= times);
        entry.filter(|entry| entry.0 == times).map_or(0, |entry| entry.1)
    }
}

/// Collects a [`Profile`] a value at a time.
pub(crate) struct ProfileBuilder {
    low: [u64; Self::LOW],
    high: Vec<(u64, u64)>,
}

impl Default for ProfileBuilder {
    fn default() -> Self {
        Self { low: [0; Self::LOW], high: Vec::new() }
    }
}

impl ProfileBuilder {
    const LOW: usize = 128;

    #[inline]
    pub fn add(&mut self, times: u64, values: u64) {
        match self.low.get_mut(times as usize) {
            Some(seen) => *seen += values,
            None => self.high.push((times, values)),
        }
    }

    pub fn merged(mut self, other: Self) -> Self {
        self.low.iter_mut().zip(other.low).for_each(|(values, more)| *values += more);
        self.high.extend(other.high);
        self
    }

    pub fn finish(self) -> Profile {
        Profile::new((0..).zip(self.low).chain(self.high))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_become_a_profile() {
        let profile = Profile::of_counts([1, 1, 3, 500, 500, 0]);
        assert_eq!(profile.entries(), [(1, 2), (3, 1), (500, 2)]);
        assert_eq!((profile.total(), profile.distinct()), (1005, 5));
        assert_eq!((profile.values_seen(2), profile.values_seen(3)), (0, 1));
    }
}
