//! Finding the groups of one part from the columns that the keys and the filter read.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, UInt64Array, new_null_array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;

use crate::sampler::job::Job;
use crate::sampler::target::Projection;
use crate::source::evidence::{Chunk, Evidence};
use crate::source::positions::{starts, windows};
use crate::source::{Alignment, ValueCounts};
use crate::threads::off_runtime;

/// Groups, each with its rows.
pub(super) type Tally = Vec<(usize, u64)>;

pub(super) struct KeyColumns {
    pub job: Arc<Job>,
    pub projection: Projection,
    /// For each of the projection's columns.
    evidence: Vec<Arc<Evidence>>,
    part_starts: Vec<u64>,
}

/// Some values of the one column that varies in a part, and how many rows have each.
struct Values {
    place: usize,
    values: ArrayRef,
    rows: Vec<u64>,
}

impl KeyColumns {
    pub fn new(job: &Arc<Job>) -> Result<Arc<Self>> {
        let projection = Projection::new(&job.request, &[])?;
        let unknown =
            || Arc::new(Evidence { chunks: job.parts.iter().copied().map(Chunk::unknown).collect(), key_range: None });
        let evidence =
            projection.columns.iter().map(|&column| job.table.source.evidence(column).unwrap_or_else(unknown));
        let part_starts = starts(job.parts.iter().map(|part| part.units));
        Ok(Arc::new(Self { job: Arc::clone(job), evidence: evidence.collect(), projection, part_starts }))
    }

    /// The places of the columns that have more than one value in `part`, nulls included.
    pub fn varying(&self, part: usize) -> Vec<usize> {
        let is_constant = |chunk: &Chunk| {
            chunk.value_set_bytes == Some(0) && [Some(0), Some(chunk.part.units)].contains(&chunk.non_null_rows)
        };
        (0..self.evidence.len()).filter(|&place| !is_constant(&self.evidence[place].chunks[part])).collect()
    }

    /// The groups that one short dictionary allows for in `part`. Some may have no rows. Two
    /// dictionaries would not say which pairs occur.
    pub async fn list(self: &Arc<Self>, part: usize) -> Result<Option<Vec<usize>>> {
        let [place] = self.varying(part)[..] else { return Ok(None) };
        let chunk = &self.evidence[place].chunks[part];
        if chunk.value_set_bytes.is_none_or(|bytes| bytes > chunk.part.units.max(1024)) {
            return Ok(None);
        }
        let Some(values) = self.value_set(part, place).await? else { return Ok(None) };
        let count = values.len() + usize::from(chunk.non_null_rows < Some(chunk.part.units));
        let values = Values { place, values: pick(&values, 0..count)?, rows: vec![1; count] };
        // A key may fail on a value that no row has.
        let tally = self.tally_values(part, Some(values)).await.unwrap_or(None);
        Ok(tally.map(|tally| tally.into_iter().map(|(group, _)| group).collect()))
    }

    /// The rows of each group in `part`, by the cheapest means.
    pub async fn count(self: &Arc<Self>, part: usize) -> Result<Tally> {
        let source = &self.job.table.source;
        let from_values = match self.varying(part)[..] {
            [] => self.tally_values(part, None).await?,
            [place] => match source.count_values(part, self.projection.columns[place]).await? {
                Some(counts) => self.tally_values(part, Some(used_values(place, counts)?)).await?,
                None => None,
            },
            _ => None,
        };
        if let Some(tally) = from_values {
            return Ok(tally);
        }
        let mut tally = Tally::new();
        for window in windows(self.part_starts[part]..self.part_starts[part + 1], &self.part_starts) {
            let block = source.read(window, &self.projection.columns, Alignment::Exact).await?;
            let keys = Arc::clone(self);
            tally = off_runtime(move || {
                for batch in &block.batches {
                    tally.extend(keys.job.groups.tally(&keys.projection, batch)?);
                }
                tally.sort_unstable();
                let sum = |same: &[(usize, u64)]| (same[0].0, same.iter().map(|(_, rows)| rows).sum());
                Ok(tally.chunk_by(|a, b| a.0 == b.0).map(sum).collect())
            })
            .await?;
        }
        Ok(tally)
    }

    async fn value_set(&self, part: usize, place: usize) -> Result<Option<ArrayRef>> {
        let column = self.projection.columns[place];
        if self.evidence[place].chunks[part].non_null_rows == Some(0) {
            return Ok(Some(new_null_array(self.job.table.schema.field(column).data_type(), 1)));
        }
        let set = self.job.table.source.read_value_set(part, column).await?;
        Ok(set.and_then(|set| Some(Arc::clone(set.batches.first()?.column(0)))))
    }

    /// From a row for each of `varying`, with the part's constants beside it. `None` if one cannot be read.
    async fn tally_values(self: &Arc<Self>, part: usize, varying: Option<Values>) -> Result<Option<Tally>> {
        let rows = varying.as_ref().map_or_else(|| vec![self.job.parts[part].units], |varying| varying.rows.clone());
        let mut fields = self.job.table.schema.project(&self.projection.columns)?.fields().to_vec();
        let mut columns = Vec::new();
        for (place, field) in fields.iter().enumerate() {
            let column = match varying.as_ref().filter(|varying| varying.place == place) {
                Some(varying) => cast(&varying.values, field.data_type())?,
                None => {
                    let Some(constant) = self.value_set(part, place).await? else { return Ok(None) };
                    pick(&constant, std::iter::repeat_n(0, rows.len()))?
                }
            };
            columns.push(column);
        }
        fields.push(Arc::new(Field::new("rows", DataType::UInt64, false)));
        columns.push(Arc::new(UInt64Array::from(rows)));
        let batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?;
        let keys = Arc::clone(self);
        off_runtime(move || keys.job.groups.tally(&keys.projection, &batch).map(Some)).await
    }
}

/// The `values` at `places`, and null for a place past their end.
fn pick(values: &ArrayRef, places: impl Iterator<Item = usize>) -> Result<ArrayRef> {
    let places: UInt32Array = places.map(|place| (place < values.len()).then_some(place as u32)).collect();
    Ok(take(values, &places, None)?)
}

/// Those of the values that some row has, null included.
fn used_values(place: usize, ValueCounts { values, mut rows, nulls }: ValueCounts) -> Result<Values> {
    rows.push(nulls);
    let values = pick(&values, (0..rows.len()).filter(|&index| rows[index] > 0))?;
    rows.retain(|&rows| rows > 0);
    Ok(Values { place, values, rows })
}
