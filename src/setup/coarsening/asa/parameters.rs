//! The values that αSA runs with.

use std::ops::RangeInclusive;

use crate::{Config, Preset};

/// The parameters of [`Config`] that concern αSA, all settled.
#[derive(Clone, Copy)]
pub struct Parameters {
    /// The number of parts into which an aggregate is split.
    pub split: usize,
    /// `None` for the median number of unknowns in an aggregate of the first h level.
    pub candidates: Option<usize>,
    pub gamma: f64,
    min_candidate_sweeps: usize,
    max_candidate_sweeps: usize,
    coarse_candidate_sweeps: usize,
    pub n_cut: f64,
    pub h_star_levels: usize,
    pub delta: f64,
}

impl Parameters {
    /// Takes what `config` sets, and the rest from its preset or the defaults.
    pub fn new(config: &Config, dimension: usize) -> Self {
        let base = match config.preset {
            Some(Preset::Paper) => Self::paper(dimension),
            None => Self::standard(dimension),
        };
        let min_candidate_sweeps = config.min_candidate_sweeps.unwrap_or(base.min_candidate_sweeps);
        let max_sweeps = base.max_candidate_sweeps.max(min_candidate_sweeps);
        let coarse_sweeps = base.coarse_candidate_sweeps;
        Self {
            split: base.split,
            candidates: config.candidates.or(base.candidates),
            gamma: config.gamma.unwrap_or(base.gamma),
            min_candidate_sweeps,
            max_candidate_sweeps: config.max_candidate_sweeps.unwrap_or(max_sweeps),
            coarse_candidate_sweeps: config.coarse_candidate_sweeps.unwrap_or(coarse_sweeps),
            n_cut: config.n_cut.unwrap_or(base.n_cut),
            h_star_levels: config.h_star_levels.unwrap_or(base.h_star_levels),
            delta: config.delta.unwrap_or(base.delta),
        }
    }

    /// The bounds on the sweeps over the candidates of a level. Those of a coarse level are smooth
    /// from the start, and many more sweeps would only make them linearly dependent.
    pub fn candidate_sweeps(&self, first: bool) -> RangeInclusive<usize> {
        let most = if first { self.max_candidate_sweeps } else { self.coarse_candidate_sweeps };
        self.min_candidate_sweeps..=most
    }

    /// The preset's values, which never change. The paper has no bounds on the candidates' sweeps;
    /// without them the stagnation test can fire at once or never.
    fn paper(dimension: usize) -> Self {
        let split = 1 << dimension;
        Self {
            split,
            candidates: None,
            gamma: 0.03,
            min_candidate_sweeps: 30,
            max_candidate_sweeps: 100,
            coarse_candidate_sweeps: 30,
            n_cut: (split - dimension + 1) as f64,
            h_star_levels: 0,
            delta: 1e-3,
        }
    }

    /// Fewer candidates, smoothed for longer, which large penalties and jumps need.
    fn standard(dimension: usize) -> Self {
        Self {
            candidates: Some(32),
            min_candidate_sweeps: 50,
            coarse_candidate_sweeps: 15,
            ..Self::paper(dimension)
        }
    }
}
