//! One column chunk, and what its footer entry says, checked.

use std::ops::Range;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::object_store::ObjectMeta;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;

use super::file::RowGroup;

#[derive(Clone, Copy)]
pub(super) struct Chunk<'a> {
    pub group: &'a RowGroup,
    pub leaf: usize,
    /// Whether it is decoded together with other leaves of its column.
    pub has_siblings: bool,
}

/// The chunks of a table's column in a row group: several if it is nested, none if the file lacks it.
pub(super) fn chunks<'a>(
    group: &'a RowGroup,
    table: &Schema,
    column: usize,
) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
    let leaves = group.file.stored(table, column).map_or(0..0, |stored| stored.leaves);
    let has_siblings = leaves.len() > 1;
    leaves.map(move |leaf| Chunk { group, leaf, has_siblings })
}

impl<'a> Chunk<'a> {
    pub fn metadata(&self) -> &'a ColumnChunkMetaData {
        self.group.metadata().column(self.leaf)
    }

    pub fn object(&self) -> &'a ObjectMeta {
        &self.group.file.file.object
    }

    /// Whether each row has one value, so that page headers give row counts.
    pub fn is_flat(&self) -> bool {
        self.metadata().column_descr().max_rep_level() == 0
    }

    /// The dictionary page, where the footer places one.
    pub fn dictionary_bytes(&self) -> Option<Range<u64>> {
        let (start, end) = (self.metadata().dictionary_page_offset()?, self.metadata().data_page_offset());
        // Some writers put 0 for "none".
        (0 < start && start < end).then_some(start as u64..end as u64)
    }

    pub fn bytes(&self) -> Result<Range<u64>> {
        // Some writers give the dictionary's offset as that of the data too, or none for the data.
        let offsets = [self.metadata().dictionary_page_offset().unwrap_or(0), self.metadata().data_page_offset()];
        let start = offsets.into_iter().filter(|&offset| offset > 0).min().map_or(u64::MAX, |start| start as u64);
        let end = start
            .checked_add(self.metadata().compressed_size() as u64)
            .filter(|&end| end <= self.group.file.file.object.size);
        end.map(|end| start..end)
            .ok_or_else(|| exec_datafusion_err!("corrupt or truncated: a column chunk lies outside the file"))
    }

    /// About how many bytes its values take once decoded.
    pub fn decoded_bytes(&self) -> f64 {
        let metadata = self.metadata();
        // A dictionary hides the values' length, of which the least and the greatest give an idea.
        let from_bounds = || {
            let statistics = metadata.statistics()?;
            let length = (statistics.min_bytes_opt()?.len() + statistics.max_bytes_opt()?.len()) as f64 / 2.0;
            Some(length * (metadata.num_values() as f64 - statistics.null_count_opt().unwrap_or(0) as f64))
        };
        let stated = metadata.unencoded_byte_array_data_bytes().map(|bytes| bytes as f64);
        stated.or_else(from_bounds).unwrap_or(0.0).max(metadata.uncompressed_size() as f64)
    }

    /// The writer's own count of its values. Some write 0 for "unknown".
    pub fn distinct_count(&self) -> Option<u64> {
        self.metadata().statistics()?.distinct_count_opt().filter(|&count| count > 0 && self.group.live.is_none())
    }

    pub fn offset_index_bytes(&self) -> Option<Range<u64>> {
        self.group.file.offset_index_of(self.metadata())
    }

    /// Whether every data page refers to the dictionary.
    pub fn is_wholly_dictionary_encoded(&self) -> bool {
        use Encoding::{PLAIN_DICTIONARY, RLE, RLE_DICTIONARY};
        #[expect(deprecated, reason = "old writers list it for their levels")]
        let levels = [RLE, Encoding::BIT_PACKED];
        let is_dictionary = |encoding: Encoding| matches!(encoding, PLAIN_DICTIONARY | RLE_DICTIONARY);
        self.dictionary_bytes().is_some()
            && match self.metadata().page_encoding_stats_mask() {
                Some(of_data_pages) => {
                    of_data_pages.encodings().next().is_some() && of_data_pages.encodings().all(is_dictionary)
                }
                None => {
                    self.metadata().encodings().any(is_dictionary)
                        && self.metadata().encodings().all(|used| is_dictionary(used) || levels.contains(&used))
                }
            }
    }
}
