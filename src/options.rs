//! The `ndv.*` settings.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::execution::runtime_env::RuntimeEnv;

use crate::estimator::Estimator;
use crate::network::Backend;
use crate::sampler::{Sampler, Settings};

/// The settings that SQL changes with `SET ndv.name = value`.
///
/// ```
/// let mut options = datafusion_ndv::NdvOptions::default();
/// options.catalog = Some("statistics".to_string());
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NdvOptions {
    /// The rows to sample of a column, however large the table. Smaller tables are counted exactly.
    pub sample_rows: u64,
    /// If set, reading goes on until an estimate's interval is within this share of it. It is at
    /// least 0, which counts exactly, and under 1.
    pub max_error: Option<f64>,
    /// Decides which rows are sampled.
    pub seed: u64,
    /// A name or a path that [`Estimator::with_model`] takes.
    pub model: String,
    /// Where the network runs.
    pub backend: Backend,
    /// Whether the planner samples the columns that a join needs, when it first needs them.
    pub auto_analyze: bool,
    /// Whether statistics decide the order and the sides of joins.
    pub join_reordering: bool,
    /// Whether the planner may aggregate rows before it joins them. It needs `join_reordering`.
    pub early_aggregation: bool,
    /// Whether statistics decide which Parquet scans under a join filter inside the decoder.
    pub filter_pushdown: bool,
    /// Whether the `scan` of a host's own provider may be called just to see what it would read. A table
    /// that is files or memory underneath is then sampled like any other. A scan may have side effects.
    pub inspect_providers: bool,
    /// A folder or an object-store URL that keeps statistics. Without one they stay in memory.
    pub catalog: Option<String>,
}

impl Default for NdvOptions {
    fn default() -> Self {
        Self {
            sample_rows: 640_000,
            max_error: None,
            seed: 42,
            model: "auto".to_string(),
            backend: Backend::Auto,
            auto_analyze: true,
            join_reordering: true,
            early_aggregation: true,
            filter_pushdown: true,
            inspect_providers: false,
            catalog: None,
        }
    }
}

/// With `preserve_file_partitions`, files that are grouped by a partition column pass for hashed by it.
/// A partitioned join then pairs them with rows that really are, and loses matches. So under that
/// setting we neither change a join nor add one.
pub(crate) fn mispairs_partitions(config: &ConfigOptions) -> bool {
    config.optimizer.preserve_file_partitions > 0
}

impl PartialEq for NdvOptions {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for NdvOptions {}

impl Hash for NdvOptions {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl NdvOptions {
    fn identity(&self) -> impl Eq + Hash {
        let Self {
            sample_rows,
            max_error,
            seed,
            model,
            backend,
            auto_analyze,
            join_reordering,
            early_aggregation,
            filter_pushdown,
            inspect_providers,
            catalog,
        } = self;
        (
            sample_rows,
            max_error.map(f64::to_bits),
            seed,
            model,
            backend,
            auto_analyze,
            join_reordering,
            early_aggregation,
            filter_pushdown,
            inspect_providers,
            catalog,
        )
    }

    pub(crate) fn checked_max_error(&self) -> Result<Option<f64>> {
        match self.max_error {
            Some(error) if !(0.0..1.0).contains(&error) => {
                config_err!("ndv.max_error must be at least 0 and under 1, got {error}; for 5% write 0.05")
            }
            valid => Ok(valid),
        }
    }

    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    pub(crate) fn estimator(&self) -> Result<Estimator> {
        Ok(Estimator::default().with_model(&self.model)?.with_backend(self.backend))
    }

    /// Below this, chance could leave a sample empty.
    pub(crate) fn budget(&self) -> u64 {
        self.sample_rows.max(64)
    }

    pub(crate) fn sampler(&self, runtime: &RuntimeEnv) -> Result<Sampler> {
        let settings = Settings {
            sample_rows: self.budget(),
            max_error: self.checked_max_error()?,
            seed: self.seed,
            estimator: self.estimator()?,
            pool: Arc::clone(&runtime.memory_pool),
            received: Arc::default(),
        };
        Ok(Sampler { settings })
    }
}

fn parse<T: FromStr>(key: &str, value: &str, wanted: &str) -> Result<T> {
    value.to_ascii_lowercase().parse().map_err(|_| config_datafusion_err!("ndv.{key} must be {wanted}, got '{value}'"))
}

impl ConfigExtension for NdvOptions {
    const PREFIX: &'static str = "ndv";
}

impl ExtensionOptions for NdvOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key {
            "sample_rows" => {
                self.sample_rows = parse::<std::num::NonZeroU64>(key, value, "a positive whole number")?.get()
            }
            "max_error" => {
                let is_off = ["", "none", "off", "null"].contains(&value.to_ascii_lowercase().as_str());
                let max_error = (!is_off).then(|| parse(key, value, "a share such as 0.05, or 'none'")).transpose()?;
                self.max_error = Self { max_error, ..Self::default() }.checked_max_error()?;
            }
            "seed" => self.seed = parse(key, value, "a whole number that is not negative")?,
            "model" => {
                Estimator::default().with_model(value).map_err(|error| config_datafusion_err!("ndv.model: {error}"))?;
                self.model = value.to_string();
            }
            "backend" => self.backend = parse(key, value, "auto, cpu or gpu")?,
            "auto_analyze" => self.auto_analyze = parse(key, value, "true or false")?,
            "join_reordering" => self.join_reordering = parse(key, value, "true or false")?,
            "early_aggregation" => self.early_aggregation = parse(key, value, "true or false")?,
            "filter_pushdown" => self.filter_pushdown = parse(key, value, "true or false")?,
            "inspect_providers" => self.inspect_providers = parse(key, value, "true or false")?,
            "catalog" => {
                self.catalog =
                    Some(value.to_string()).filter(|place| !place.is_empty() && !place.eq_ignore_ascii_case("none"))
            }
            _ => {
                let known: Vec<_> = self.entries().into_iter().map(|entry| entry.key).collect();
                return config_err!("there is no setting ndv.{key}; there are {}", known.join(", "));
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entries = [
            (
                "sample_rows",
                Some(self.sample_rows.to_string()),
                "The rows to sample of a column, however large the table",
            ),
            (
                "max_error",
                self.max_error.map(|error| error.to_string()),
                "Read on until the interval is within this share of the estimate",
            ),
            ("seed", Some(self.seed.to_string()), "Decides which rows are sampled"),
            (
                "model",
                Some(self.model.clone()),
                "auto, paper, rows, blocks, a classical estimator's name, or a weights file",
            ),
            ("backend", Some(self.backend.to_string()), "Where the network runs: auto, cpu or gpu"),
            (
                "auto_analyze",
                Some(self.auto_analyze.to_string()),
                "Sample the columns that a join needs, when first needed",
            ),
            (
                "join_reordering",
                Some(self.join_reordering.to_string()),
                "Let statistics decide the order and the sides of joins",
            ),
            (
                "early_aggregation",
                Some(self.early_aggregation.to_string()),
                "Let statistics decide whether rows are aggregated before they are joined",
            ),
            (
                "filter_pushdown",
                Some(self.filter_pushdown.to_string()),
                "Let statistics decide which Parquet scans filter inside the decoder",
            ),
            (
                "inspect_providers",
                Some(self.inspect_providers.to_string()),
                "Look at the scans of a host's own tables, to sample those that are files or memory",
            ),
            ("catalog", self.catalog.clone(), "A folder or object-store URL that keeps statistics"),
        ];
        entries.map(|(key, value, description)| ConfigEntry { key: format!("ndv.{key}"), value, description }).into()
    }
}
