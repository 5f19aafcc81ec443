//! How many rows of a chunk have each value of its dictionary. Counting their indexes is many times
//! quicker than decoding and hashing the values.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::chunk::chunks;
use super::decode;
use super::file::RowGroup;
use super::reader::GroupReader;
use super::runs::Histogram;
use crate::source::ValueCounts;
use crate::threads::off_runtime;

/// A chunk's pages are decompressed all at once. A longer one is read in windows, as rows.
const MAX_ROWS: u64 = 1 << 22;

/// `None` unless every row of the column is null or an index into one dictionary, and no row is deleted.
pub(super) async fn count_values(reader: &GroupReader, group: &RowGroup, column: usize) -> Result<Option<ValueCounts>> {
    let is_nested = group.file.stored(&reader.schema, column).is_some_and(|own| own.field.data_type().is_nested());
    let is_countable = !is_nested && group.live.is_none() && group.stored_rows() <= MAX_ROWS;
    let chunk = chunks(group, &reader.schema, column).next();
    let Some(chunk) = chunk.filter(|chunk| is_countable && chunk.is_flat() && chunk.is_wholly_dictionary_encoded())
    else {
        return Ok(None);
    };
    let bytes = reader.pages.fetcher.read(chunk.object(), chunk.bytes()?).await?;
    let leaf = chunk.leaf;
    let group = group.clone();
    let schema = Arc::clone(&reader.schema);
    off_runtime(move || {
        let metadata = group.metadata().column(leaf);
        let pages = decode::decompress(metadata, bytes)?;
        let Some((dictionary, data)) = pages.split_first().filter(|(first, _)| first.is_dictionary_page()) else {
            return Ok(None);
        };
        if data.iter().map(|page| u64::from(page.num_values())).sum::<u64>() != group.stored_rows() {
            return Ok(None);
        }
        let length = dictionary.num_values() as usize;
        let max_level = metadata.column_descr().max_def_level() as usize;
        let mut indexes = Histogram::new(length);
        if data.iter().try_for_each(|page| add_indexes(page, max_level, &mut indexes)).is_none() {
            return Ok(None);
        }
        let values = group.file.file.batch(&schema, &[column], length, |_| {
            decode::dictionary_values(&group, &schema, column, leaf, dictionary)
        })?;
        let rows = indexes.into_counts();
        let nulls = group.stored_rows() - rows.iter().sum::<u64>();
        Ok(Some(ValueCounts { values: Arc::clone(values.column(0)), rows, nulls }))
    })
    .await
}

/// A page holds each row's definition level, and then an index for each row of `max_level`: the others are null.
/// `None` if it is laid out in any other way.
fn add_indexes(page: &Page, max_level: usize, indexes: &mut Histogram) -> Option<()> {
    if !matches!(page.encoding(), Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY) {
        return None;
    }
    let (levels, values) = match page {
        Page::DataPage { buf, .. } if max_level == 0 => (&[][..], &buf[..]),
        Page::DataPage { buf, def_level_encoding: Encoding::RLE, .. } => {
            let (&length, rest) = buf.split_first_chunk()?;
            rest.split_at_checked(u32::from_le_bytes(length) as usize)?
        }
        Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len: 0, .. } => {
            buf.split_at_checked(*def_levels_byte_len as usize)?
        }
        _ => return None,
    };
    let mut rows = page.num_values() as usize;
    if max_level > 0 {
        let mut by_level = Histogram::new(max_level + 1);
        by_level.add(levels, max_level.ilog2() as usize + 1, rows)?;
        rows = by_level.into_counts()[max_level] as usize;
    }
    match values.split_first() {
        _ if rows == 0 => Some(()),
        Some((&width, runs)) => indexes.add(runs, width.into(), rows),
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use bytes::Bytes;
    use datafusion::arrow::array::{ArrayRef, RecordBatch, StructArray, UInt64Array};
    use datafusion::parquet::arrow::ArrowWriter;
    use datafusion::parquet::file::properties::{WriterProperties, WriterVersion};
    use datafusion::parquet::file::reader::{FileReader, SerializedFileReader};

    use super::*;
    use crate::random::{Draws, stream};

    /// The rows of each index, once `column` has been written.
    fn counted(column: ArrayRef, version: WriterVersion) -> Option<Vec<u64>> {
        let batch = RecordBatch::try_from_iter([("x", column)]).unwrap();
        let properties = WriterProperties::builder().set_writer_version(version).set_write_batch_size(333);
        let properties = properties.set_data_page_row_count_limit(999).build();
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        let file = SerializedFileReader::new(Bytes::from(writer.into_inner().unwrap())).unwrap();
        let max_level = file.metadata().row_group(0).column(0).column_descr().max_def_level() as usize;
        let mut pages = file.get_row_group(0).unwrap().get_column_page_reader(0).unwrap().map(Result::unwrap);
        let mut indexes = Histogram::new(pages.next().unwrap().num_values() as usize);
        pages.try_for_each(|page| add_indexes(&page, max_level, &mut indexes)).map(|()| indexes.into_counts())
    }

    #[test]
    fn indexes_of_every_width_are_counted_in_both_kinds_of_page() {
        let random = &mut stream(1, 0);
        for width in 0..=17 {
            let mut values: Vec<_> = (0..=(1_u64 << width) / 2).map(Some).collect();
            for _ in 0..200 {
                let value = (width % 3 == 0 || random.chance(0.8)).then(|| random.below(1 << width));
                values.extend(std::iter::repeat_n(value, random.log_uniform(1.0, 30.0) as usize));
            }
            values.extend(std::iter::repeat_n(None, if width % 3 == 1 { 2500 } else { 0 }));
            // A dictionary lists values as they first occur.
            let mut indexes = HashMap::new();
            let mut expected = Vec::new();
            for value in values.iter().flatten() {
                let index = *indexes.entry(value).or_insert(expected.len());
                expected.resize(indexes.len(), 0);
                expected[index] += 1;
            }
            let flat: ArrayRef = Arc::new(UInt64Array::from(values.clone()));
            let mut nested = StructArray::try_from(vec![("y", Arc::clone(&flat))]).unwrap();
            nested = StructArray::new(nested.fields().clone(), nested.columns().to_vec(), flat.nulls().cloned());
            for column in [flat, Arc::new(nested)] {
                for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
                    assert_eq!(
                        counted(Arc::clone(&column), version),
                        (width <= 16).then(|| expected.clone()),
                        "{width}"
                    );
                }
            }
        }
    }
}
