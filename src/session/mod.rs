//! Setting a DataFusion session up, and the extension traits that use it.

mod builder;
mod context;
mod explain;
mod planner;

pub use builder::{NdvBuilderExt, session_context};
pub use context::{NdvContextExt, NdvDataFrameExt};
