//! datafusion-cli's flags, which live in its `main.rs` and so cannot be imported.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, FromArgMatches};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::ExplainFormat;
use datafusion::prelude::SessionConfig;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreMode;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;

#[derive(Debug, clap::Args)]
#[group(id = "shell")]
pub(in crate::cli) struct Arguments {
    /// Run these statements, then exit
    #[arg(short, long, num_args = 1.., value_name = "SQL", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub command: Vec<String>,
    /// Run the statements in these files, then exit
    #[arg(short, long, num_args = 1..)]
    pub file: Vec<PathBuf>,
    /// Run these files at start-up, instead of ~/.datafusionrc
    #[arg(short, long, num_args = 0.., conflicts_with = "file")]
    rc: Option<Vec<PathBuf>>,
    /// The folder that tables' paths start from
    #[arg(short = 'p', long, value_parser = folder)]
    pub data_path: Option<PathBuf>,
    /// How results are printed
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    pub format: PrintFormat,
    /// Print results and nothing else
    #[arg(short, long)]
    pub quiet: bool,
    /// The most rows that a table shows, or "inf"
    #[arg(long, default_value = "40")]
    pub maxrows: MaxRows,
    /// Highlight SQL as it is typed
    #[arg(long)]
    pub color: bool,
    /// The rows in a record batch
    #[arg(short, long)]
    batch_size: Option<NonZeroUsize>,
    /// The memory that queries may use, such as 10g [default: no limit]
    #[arg(short, long, value_parser = bytes)]
    memory_limit: Option<usize>,
    /// How that memory is shared: greedy or fair
    #[arg(long, default_value_t = PoolType::Greedy)]
    mem_pool_type: PoolType,
    /// How many of the largest users to name when memory runs out
    #[arg(long, default_value_t = 3)]
    top_memory_consumers: usize,
    /// The disk space that spilling may use [default: 100g]
    #[arg(short, long, value_parser = bytes)]
    disk_limit: Option<usize>,
    /// Run queries on the cluster of this scheduler, such as df://localhost:50050
    #[cfg(feature = "ballista")]
    #[arg(long, value_name = "URL")]
    pub cluster: Option<String>,
    /// Report object-store requests: disabled, summary or trace
    #[arg(long, default_value_t = InstrumentedObjectStoreMode::Disabled)]
    pub object_store_profiling: InstrumentedObjectStoreMode,
}

fn folder(path: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(path)).filter(|path| path.is_dir()).ok_or("no such folder")
}

fn bytes(size: &str) -> Result<usize, &'static str> {
    let size = size.to_ascii_lowercase();
    let (digits, unit) = size.split_at(size.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(size.len()));
    let power = ["", "k", "m", "g", "t"].iter().position(|prefix| *prefix == unit.strip_suffix('b').unwrap_or(unit));
    let bytes = digits
        .parse::<usize>()
        .ok()
        .zip(power)
        .and_then(|(count, power)| count.checked_mul(1024_usize.checked_pow(power as u32)?));
    bytes.ok_or("write a whole number and b, k, m, g or t, such as 10g")
}

impl Arguments {
    /// As if no flag was given.
    pub(super) fn defaults() -> Result<Self> {
        let matches = Self::augment_args(clap::Command::new("ndv")).get_matches_from(["ndv"]);
        Self::from_arg_matches(&matches).map_err(|cause| internal_datafusion_err!("{cause}"))
    }

    pub(super) fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }

    pub(super) fn start_up_files(&self) -> Vec<PathBuf> {
        self.rc.clone().unwrap_or_else(|| {
            Vec::from_iter(std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists()))
        })
    }

    pub(super) fn config(&self) -> Result<SessionConfig> {
        let mut options = ConfigOptions::from_env()?;
        let is_unset = |variable: &str| std::env::var_os(variable).is_none();
        if is_unset("DATAFUSION_EXPLAIN_FORMAT") {
            options.explain.format = ExplainFormat::Tree;
        }
        if is_unset("DATAFUSION_FORMAT_NULL") {
            options.format.null = "NULL".to_string();
        }
        let mut config = SessionConfig::from(options).with_information_schema(true);
        if let Some(rows) = self.batch_size {
            config = config.with_batch_size(rows.get());
        }
        if self.is_interactive() || self.file.iter().any(|file| is_stdin_location(&file.to_string_lossy())) {
            config.set_extension(Arc::new(StdinCarriesCommands));
        }
        Ok(config)
    }

    pub(super) fn runtime(&self) -> RuntimeEnvBuilder {
        fn tracked(pool: impl MemoryPool + 'static, top: usize) -> Arc<dyn MemoryPool> {
            match NonZeroUsize::new(top) {
                Some(top) => Arc::new(TrackConsumersPool::new(pool, top)),
                None => Arc::new(pool),
            }
        }
        let mut builder = RuntimeEnvBuilder::new();
        if let Some(limit) = self.memory_limit {
            builder = builder.with_memory_pool(match self.mem_pool_type {
                PoolType::Fair => tracked(FairSpillPool::new(limit), self.top_memory_consumers),
                PoolType::Greedy => tracked(GreedyMemoryPool::new(limit), self.top_memory_consumers),
            });
        }
        match self.disk_limit {
            Some(limit) => builder.with_max_temp_directory_size(limit as u64),
            None => builder,
        }
    }
}
