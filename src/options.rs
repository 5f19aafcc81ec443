//! The `ndv.*` settings.

use std::any::Any;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::execution::runtime_env::RuntimeEnv;

use crate::estimator::Estimator;
use crate::network::Backend;
use crate::sampler::Sampler;

/// The settings that SQL changes with `SET ndv.name = value`.
///
/// ```
/// let mut options = datafusion_ndv::NdvOptions::default();
/// options.catalog = Some("statistics".to_string());
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct NdvOptions {
    /// The rows to sample of a column, however large the table. Smaller tables are counted exactly.
    pub sample_rows: u64,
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
    /// A folder or an object-store URL that keeps statistics. Without one they stay in memory.
    pub catalog: Option<String>,
}

impl Default for NdvOptions {
    fn default() -> Self {
        Self {
            sample_rows: 640_000,
            seed: 42,
            model: "auto".to_string(),
            backend: Backend::Auto,
            auto_analyze: true,
            join_reordering: true,
            catalog: None,
        }
    }
}

impl NdvOptions {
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
        Ok(Sampler {
            sample_rows: self.budget(),
            seed: self.seed,
            estimator: self.estimator()?,
            pool: Arc::clone(&runtime.memory_pool),
            received: Arc::default(),
        })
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
            "seed" => self.seed = parse(key, value, "a whole number that is not negative")?,
            "model" => {
                Estimator::default().with_model(value).map_err(|error| config_datafusion_err!("ndv.model: {error}"))?;
                self.model = value.to_string();
            }
            "backend" => self.backend = parse(key, value, "auto, cpu or gpu")?,
            "auto_analyze" => self.auto_analyze = parse(key, value, "true or false")?,
            "join_reordering" => self.join_reordering = parse(key, value, "true or false")?,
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
            ("catalog", self.catalog.clone(), "A folder or object-store URL that keeps statistics"),
        ];
        entries.map(|(key, value, description)| ConfigEntry { key: format!("ndv.{key}"), value, description }).into()
    }
}
