//! What a source knows of a column without reading it, such as a Parquet footer tells.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::compute::{cast, concat, rank};
use datafusion::arrow::datatypes::DataType;

/// A stretch of a table that is stored by itself, such as a row group.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Part {
    /// Its length, in positions.
    pub units: u64,
    /// Parts of one file have the same number.
    pub file: usize,
    /// How many such parts it stands for: 1, unless the table's files were sampled.
    pub weight: f64,
}

impl Part {
    pub fn weighted_units(&self) -> f64 {
        self.units as f64 * self.weight
    }
}

/// One column of one part.
#[derive(Debug, Clone)]
pub(crate) struct Chunk {
    pub part: Part,
    pub non_null_rows: Option<u64>,
    /// As stored.
    pub bytes: u64,
    /// Those of its dictionary, which a page may need.
    pub dictionary_bytes: u64,
    /// About what its values take in memory. `None` if the file does not store the column.
    pub decoded_bytes: Option<f64>,
    /// The bytes that listing its values would read: 0 for a constant. `None` if only its rows can tell.
    pub value_set_bytes: Option<u64>,
    /// The writer's own count of its values.
    pub distinct_count: Option<u64>,
    /// Whether the file says that the list is a set of categories, which need not all occur.
    pub is_categorical: bool,
}

impl Chunk {
    /// Of which nothing is known.
    pub fn unknown(part: Part) -> Self {
        Self {
            part,
            non_null_rows: None,
            bytes: 0,
            dictionary_bytes: 0,
            decoded_bytes: None,
            value_set_bytes: None,
            distinct_count: None,
            is_categorical: false,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Evidence {
    /// One for each part.
    pub chunks: Vec<Chunk>,
    /// The least and greatest key of an integer, date or decimal column.
    pub key_range: Option<(i64, i64)>,
}

impl Evidence {
    /// An estimate, if the table's files were sampled.
    pub fn non_null_rows(&self) -> Option<f64> {
        self.chunks.iter().map(|chunk| Some(chunk.non_null_rows? as f64 * chunk.part.weight)).sum()
    }

    /// The mean bytes of a row's value in memory.
    pub fn value_bytes(&self) -> Option<f64> {
        let bytes = self.chunks.iter().filter_map(|chunk| chunk.decoded_bytes).reduce(|a, b| a + b)?;
        Some(bytes / self.chunks.iter().map(|chunk| chunk.part.units).sum::<u64>().max(1) as f64)
    }
}

/// The bounds of several runs of parts, as those of one.
pub(super) fn joined_bounds(runs: &[[ArrayRef; 2]]) -> Option<[ArrayRef; 2]> {
    let side = |side: usize| concat(&Vec::from_iter(runs.iter().map(|run| run[side].as_ref()))).ok();
    Some([side(0)?, side(1)?])
}

/// Each part's bounds, by their ranks among all of them.
pub(crate) fn ranked([least, greatest]: [ArrayRef; 2]) -> Option<Vec<Option<[u32; 2]>>> {
    let ends = concat(&[&least, &greatest]).ok()?;
    let ends = if let DataType::Dictionary(_, values) = ends.data_type() { cast(&ends, values).ok()? } else { ends };
    let ranks = rank(&ends, None).ok()?;
    let range = |part: usize| {
        let places = [part, least.len() + part];
        places.iter().all(|&place| ends.is_valid(place)).then(|| places.map(|place| ranks[place]))
    };
    Some((0..least.len()).map(range).collect())
}
