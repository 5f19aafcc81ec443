//! Parquet, cheapest evidence first: footers, then dictionary pages, then data pages.

mod bounds;
mod chunk;
mod decode;
mod dictionaries;
mod evidence;
mod file;
mod footers;
mod pages;
mod pruning;
mod table;
mod thrift;

pub(super) use footers::Footers;
pub(super) use table::ParquetTable;
