//! Parquet, cheapest evidence first: footers, then dictionary pages, then data pages.

mod bounds;
mod cache;
mod chunk;
mod decode;
mod deletions;
mod dictionaries;
mod directory;
mod evidence;
mod file;
mod file_sample;
mod fingerprint;
mod footers;
mod pages;
mod pruning;
mod reader;
mod runs;
mod search;
mod table;
mod thrift;
mod value_counts;

pub(super) use footers::Footers;
pub(super) use table::ParquetTable;
