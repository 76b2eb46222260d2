//! The values that αSA runs with.

use super::candidates::Ending;
use super::modes::Cut;
use crate::{Config, Method, Preset};

/// The candidates of the first level are smoothed until this share of them is left, over the cube of
/// `n-cut`: the fewer modes are kept, the smoother they must be. It is never more than the second number.
const SHARE: (f64, f64) = (0.35, 1.7e-3);
/// For an h* level, the share is this times `delta`.
const H_STAR_SHARE: f64 = 0.6;

/// The default numbers of candidates: for a lean hierarchy of h levels, and for any other.
const CANDIDATES: [usize; 2] = [16, 32];

/// A level with more than so many blocks in a mean row gets no smoothed prolongation, which would about
/// quadruple the entries of the next.
const WIDE_STENCIL: usize = 24;

/// The parameters of [`Config`] that concern αSA, all settled.
#[derive(Clone, Copy)]
pub struct Parameters {
    is_paper: bool,
    /// Whether to keep fewer modes than the paper, which suits the symmetric matrices of diffusion. It is
    /// not done for a matrix that `auto` does not recognise, since on hard ones it doubles the iterations.
    is_lean: bool,
    /// The number of parts into which an aggregate is split.
    pub split: usize,
    candidates: Option<usize>,
    gamma: Option<f64>,
    /// The bounds on the sweeps over the candidates: the least, the most on the first level, and the most on
    /// any other.
    sweeps: [usize; 3],
    pub n_cut: f64,
    pub h_star_levels: usize,
    pub delta: f64,
}

impl Parameters {
    /// Takes what `config` sets, and the rest from its preset or the defaults. The preset's values never
    /// change. The paper has no bounds on the candidates' sweeps; without them the stagnation test can fire
    /// at once or never.
    pub fn new(config: &Config, dimension: usize, symmetric: bool) -> Self {
        let (is_paper, split) = (config.preset == Some(Preset::Paper), 1 << dimension);
        let is_lean = !is_paper && symmetric && config.method == Some(Method::Asa);
        let n_cut = if is_lean { split } else { split - dimension + 1 };
        let least = config.min_candidate_sweeps.unwrap_or(30);
        let most = config.max_candidate_sweeps.unwrap_or(least.max(100));
        Self {
            is_paper,
            is_lean,
            split,
            candidates: config.candidates,
            // A polynomial needs real eigenvalues.
            gamma: config.gamma.or((is_paper || !symmetric).then_some(0.03)),
            sweeps: [
                least,
                most,
                config.coarse_candidate_sweeps.unwrap_or(if is_paper { 30 } else { 15 }),
            ],
            n_cut: config.n_cut.unwrap_or(n_cut as f64),
            h_star_levels: config.h_star_levels.unwrap_or(0),
            delta: config.delta.unwrap_or(1e-3),
        }
    }

    /// The number of candidates, from the `median` number of unknowns in an aggregate of the first h level.
    pub fn candidates(&self, median: usize) -> usize {
        let [fewest, most] = CANDIDATES;
        self.candidates.unwrap_or(match self.h_star_levels {
            _ if self.is_paper => median,
            0 if self.is_lean => fewest,
            _ => most,
        })
    }

    /// The candidates of a coarse level are smooth from the start, and many more sweeps would only make them
    /// linearly dependent.
    pub fn ending(&self, is_first: bool, cut: Cut) -> Ending {
        let [least, most, coarse] = self.sweeps;
        let share = match cut {
            _ if !is_first => f64::INFINITY,
            Cut::Ratio(n_cut) => (SHARE.0 / n_cut.powi(3)).min(SHARE.1),
            Cut::Threshold(delta) => H_STAR_SHARE * delta,
        };
        Ending { sweeps: least..=if is_first { most } else { coarse }, share, gamma: self.gamma }
    }

    /// Whether an h level's prolongation is smoothed, if a mean row of the level has so many `blocks`. The
    /// entries in the paper's tables are those of a hierarchy that smooths only the first.
    pub fn smooths(&self, is_first: bool, blocks: usize) -> bool {
        is_first || !self.is_paper && blocks <= WIDE_STENCIL
    }
}
