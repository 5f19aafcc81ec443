//! Everything that decides a training run. It is stored in the weights file.

use serde::Serialize;

use super::synthetic::Generator;
use crate::estimator::Kind;
use crate::network::{Loss, Schedule};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ModelName {
    /// The network of Wu et al. (VLDB 2022)
    Paper,
    /// For uniform row samples
    Rows,
    /// For runs of neighbouring rows
    Blocks,
    /// For values that recur far apart, as in daily snapshots
    Lakes,
}

impl ModelName {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Paper => "paper",
            Self::Rows => "rows",
            Self::Blocks => "blocks",
            Self::Lakes => "lakes",
        }
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Recipe {
    pub model: ModelName,
    pub seed: u64,
    pub examples: usize,
    pub steps: usize,
    pub batch_size: usize,
    pub learning_rate: f32,
    /// Hidden layers; for the paper's model, those before its two summarising layers.
    pub depth: usize,
    /// `λ`.
    pub weight_decay: f32,
    /// Applies `λ` as a term of the loss, instead of to the weights.
    pub decay_in_loss: bool,
    #[serde(flatten)]
    pub paper: Option<PaperRecipe>,
}

/// The parts of the paper's recipe that its ablations vary.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct PaperRecipe {
    pub generator: Generator,
    pub spike: bool,
    /// `m`.
    pub profile_length: usize,
    pub logs: bool,
    /// `γ`, or `None` for a loss without the b term. Leaving that out is the one departure from
    /// the paper's text; `docs/accuracy.md` gives the reason.
    pub gamma: Option<f64>,
}

impl Recipe {
    /// The recipe of the shipped weights.
    pub fn shipped(model: ModelName) -> Self {
        let ours = Self {
            model,
            seed: 1,
            examples: 2_000_000,
            steps: 60_000,
            batch_size: 512,
            learning_rate: 2e-3,
            depth: 3,
            weight_decay: 0.02,
            decay_in_loss: false,
            paper: None,
        };
        let paper =
            PaperRecipe { generator: Generator::FixedSum, spike: true, profile_length: 100, logs: true, gamma: None };
        match model {
            ModelName::Rows => ours,
            ModelName::Blocks => Self { examples: 360_000, steps: 36_000, ..ours },
            ModelName::Lakes => Self { examples: 200_000, steps: 30_000, weight_decay: 0.2, ..ours },
            ModelName::Paper => Self {
                examples: 720_000,
                steps: 30_000,
                learning_rate: 3e-4,
                depth: 5,
                weight_decay: 0.1,
                paper: Some(paper),
                ..ours
            },
        }
    }

    pub fn kind(&self) -> Kind {
        match (&self.paper, self.model) {
            (Some(paper), _) => Kind::Paper { profile_length: paper.profile_length, logs: paper.logs },
            (None, ModelName::Blocks) => Kind::Blocks,
            (None, ModelName::Lakes) => Kind::Lakes,
            (None, _) => Kind::Rows,
        }
    }

    pub fn layer_sizes(&self) -> Vec<usize> {
        let inputs = self.kind().inputs();
        match self.paper {
            Some(_) => [vec![inputs; self.depth + 1], vec![inputs / 2, 1]].concat(),
            None => [vec![inputs], vec![128; self.depth], vec![3]].concat(),
        }
    }

    pub fn schedule(&self) -> Schedule {
        let (penalty, decay) = if self.decay_in_loss { (self.weight_decay, 0.0) } else { (0.0, self.weight_decay) };
        // Real columns surprise a model more than synthetic ones do, so a 90% interval takes a little
        // more than 90% of the synthetic ones.
        let tail = if self.model == ModelName::Rows { 0.045 } else { 0.04 };
        // Blocks can miss a whole sorted tail, and more squared error would hedge for that everywhere.
        let squared = if self.model == ModelName::Blocks { 0.03 } else { 0.15 };
        Schedule {
            loss: if self.paper.is_some() { Loss::SquaredAboveFloor } else { Loss::Quantiles { tail, squared } },
            steps: self.steps,
            batch_size: self.batch_size,
            learning_rate: self.learning_rate,
            anneal: true,
            penalty,
            decay,
            seed: self.seed,
        }
    }
}
