//! Tests through the public interfaces: SQL, Rust and the command. They are one binary, as
//! linking DataFusion is slow.

mod aggregate;
mod analysis;
mod bounded_planning;
mod catalog;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "delta")]
mod delta;
#[cfg(all(feature = "cli", feature = "ballista"))]
mod distributed;
mod early_aggregation;
mod embedding;
mod estimates;
mod faults;
#[cfg(feature = "cli")]
mod folders;
mod groups;
mod growth;
mod joins;
mod json_files;
mod lakes;
mod mixed_files;
mod parquet;
mod planning_cost;
#[cfg(feature = "cli")]
mod process;
mod providers;
mod random_joins;
mod refused_plans;
#[cfg(feature = "cli")]
mod s3;
#[cfg(feature = "cli")]
mod shell;
mod slt;
mod sources;
mod sql;
mod statistics;
#[cfg(feature = "cli")]
mod stores;
mod struct_fields;
#[cfg(feature = "cli")]
mod text_files;
mod text_shapes;
mod true_labels;
mod upstream_slt;
mod watched_store;
