//! Telling a table that has grown a little from one that was rewritten.
//!
//! Statistics keep a [`Manifest`] of the files that they were collected from. While the files added
//! and removed since hold under [`MOST_CHANGE`] of the rows, the planner scales those statistics.

use std::collections::HashSet;

use datafusion::arrow::array::{Array, ArrayData, RecordBatch};
use datafusion::common::stats::Precision;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::version::stamp;
use crate::random::{combine, mix};

const MOST_CHANGE: f64 = 0.1;
/// A manifest names the files at this many evenly spaced bytes of the table.
const POINTS: u64 = 128;
/// The hexadecimal digits of a file's id.
const DIGITS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub(crate) struct ListedFile {
    id: u32,
    bytes: u64,
    rows: Option<u64>,
}

impl ListedFile {
    pub fn new(file: &PartitionedFile, object: &ObjectMeta) -> Self {
        // Without its folders, whose names may be partition values. Those are never stored, even as hashes.
        let identity = format!("{} {}", object.location.filename().unwrap_or_default(), stamp(object));
        let rows = match file.statistics.as_ref().map(|statistics| statistics.num_rows) {
            Some(Precision::Exact(rows)) => Some(rows as u64),
            _ => None,
        };
        Self { id: xxh3_64(identity.as_bytes()) as u32, bytes: object.size, rows }
    }

    /// A batch in memory stands for a file. A write leaves the buffers of the batches that it does not change.
    pub fn of_batch(batch: &RecordBatch) -> Self {
        fn address(data: &ArrayData) -> u64 {
            let own = data.buffers().iter().map(|buffer| buffer.as_ptr().addr() as u64);
            own.chain(data.child_data().iter().map(address)).fold(data.len() as u64, combine)
        }
        let id = batch.columns().iter().map(|column| address(&column.to_data())).fold(0, combine);
        let rows = batch.num_rows() as u64;
        Self { id: mix(id) as u32, bytes: rows, rows: Some(rows) }
    }
}

/// What is remembered of a table's files. It is as small for a million as for one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// A hash of the schema, and of how the files are read.
    shape: String,
    bytes: u64,
    /// The ids of some of the files, in proportion to their bytes.
    sample: String,
    #[serde(skip)]
    pub rows: Option<u64>,
}

/// The files that a table has now.
#[derive(Debug)]
pub(crate) struct FileSet {
    pub manifest: Manifest,
    ids: HashSet<u32>,
}

impl FileSet {
    pub fn new(shape: String, mut files: Vec<ListedFile>) -> Self {
        files.sort_unstable_by_key(|file| file.id);
        let bytes = files.iter().fold(0, |sum: u64, file| sum.saturating_add(file.bytes));
        let (mut passed, mut sample) = (0, String::new());
        for file in &files {
            passed += u128::from(file.bytes);
            let points = (passed * u128::from(POINTS)).div_ceil(bytes.max(1).into()).min(POINTS.into()) as usize;
            sample += &format!("{:0DIGITS$x}", file.id).repeat(points - sample.len() / DIGITS);
        }
        let rows = files.iter().map(|file| file.rows).sum();
        Self { manifest: Manifest { shape, bytes, sample, rows }, ids: files.iter().map(|file| file.id).collect() }
    }

    /// The rows now for each row then. `None` if the table has changed too much to be scaled. Where
    /// the rows of the files are not known, their bytes stand for them.
    pub fn growth_since(&self, then: &Manifest) -> Option<f64> {
        let now = Some(&self.manifest).filter(|now| now.shape == then.shape)?;
        let id = |digits: &[u8]| u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        let points = then.sample.as_bytes().chunks(DIGITS);
        let count = points.len() as f64;
        let kept = points.filter(|digits| id(digits).is_some_and(|id| self.ids.contains(&id))).count() as f64 / count;
        let (size, size_then) = now.rows.zip(then.rows).unwrap_or((now.bytes, then.bytes));
        let growth = size as f64 / size_then as f64;
        // With nothing then, these are not numbers, and the comparison fails.
        ((1.0 - kept) + (growth - kept).abs() < MOST_CHANGE).then_some(growth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn files(shape: &str, numbers: std::ops::Range<u64>) -> FileSet {
        let file = |number: u64| PartitionedFile::new(format!("t/{number}.parquet"), 1000 + number % 7 * 100);
        FileSet::new(
            shape.to_string(),
            numbers.map(file).map(|file| ListedFile::new(&file, &file.object_meta)).collect(),
        )
    }

    #[test]
    fn small_changes_are_scaled_and_others_are_not() {
        let then = files("a", 0..5000).manifest;
        assert_eq!(then.sample.len(), POINTS as usize * DIGITS);
        let growth = |now: FileSet| now.growth_since(&then).map(|growth| (growth * 100.0).round() as u32);
        assert_eq!(
            [0..5000, 0..5400, 100..5000, 50..5050].map(|now| growth(files("a", now))),
            [100, 108, 98, 100].map(Some)
        );
        assert_eq!([0..5600, 1000..5000, 600..5600, 5000..10_000, 0..0].map(|now| growth(files("a", now))), [None; 5]);
        assert_eq!(growth(files("b", 0..5000)), None);
        assert_eq!(files("a", 0..1).growth_since(&files("a", 0..0).manifest), None);
    }
}
