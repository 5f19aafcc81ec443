//! Distinct-value (NDV) estimates from small samples, and the join orders that they allow, for
//! [Apache DataFusion](https://datafusion.apache.org).
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> datafusion::error::Result<()> {
//! let context = datafusion_ndv::session_context();
//! let query = "SELECT approx_ndv_sampled(column1) FROM (VALUES (1), (1), (2))";
//! context.sql(query).await?.show().await?;
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Get everything in a new session | [`session_context`] |
//! | Add it to a session of your own | [`NdvBuilderExt::with_ndv`] |
//! | Register the SQL functions alone | [`register_all`] |
//! | Collect statistics | [`NdvContextExt`], [`NdvDataFrameExt`] |
//! | Analyse files as `ndv analyze` does | [`analyze_paths`], [`analyze_provider`] |
//! | Have a provider of your own sampled | [`NdvOptions::inspect_providers`], [`BlockProvider`] |
//! | Estimate without a query engine | [`Estimator`], [`Sample`] |
//!
//! The Cargo features `cli` (the `ndv` binary and the `command` module), `delta` (Delta Lake tables) and
//! `gpu` (the WGSL back end) are on by default. `ballista` adds the `distributed` module.

#![warn(missing_docs)]
// Only the binary trains networks and studies samplers.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod analysis;
mod choices;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "ballista")]
pub mod distributed;
mod error;
mod estimator;
mod functions;
mod join_order;
mod network;
mod options;
mod profile;
mod random;
mod sampler;
mod secrets;
mod session;
mod source;
mod statistics;
mod threads;
#[cfg(feature = "cli")]
mod training;
mod workarounds;

pub use analysis::{Analysis, AnalyzeOptions, analyze_paths, analyze_provider};
#[doc(hidden)]
pub use choices::Choices as __Choices;
pub use error::Error;
pub use estimator::{Estimate, Estimator, Method};
pub use functions::register_all;
pub use network::Backend;
pub use options::NdvOptions;
pub use profile::Sample;
pub use session::{NdvBuilderExt, NdvContextExt, NdvDataFrameExt, session_context};
pub use source::blocks::{BlockProvider, with_blocks};
pub use statistics::ColumnNdv;

/// The `ndv` command as a library, for a binding to another language.
///
/// Unlike the rest of the crate, it opens object stores by itself, with the environment's credentials.
#[cfg(feature = "cli")]
pub mod command {
    pub use crate::cli::{Session, analyze, forward_warnings, message, run};
}
