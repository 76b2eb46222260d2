//! Every choice of the solver. A [`Choice`] names the method, a [`Plan`] gives each level its
//! parameters, and [`Fallbacks`] says what to try when a solve fails.

mod choice;
mod costs;
mod fallbacks;
mod iteration;
mod methods;
mod offers;
mod restrictions;
mod schemes;
mod smoothers;

use std::sync::{Arc, LazyLock, OnceLock};

pub use self::choice::{Choice, asked_method};
pub use self::fallbacks::{Candidate, Fallback, Fallbacks};
#[cfg(feature = "cli")]
pub use self::methods::stack;
pub use self::methods::{
    coarsening, compresses, is_for_finest, is_lean, preconditioning, sets_up_on_device,
};
pub use self::restrictions::{check_for_ranks, for_operator, probes_piecewise};
use super::analysis::Analysis;
use super::coarsening::{Coarsening, Restriction, Spaces};
use super::fine::Settings;
use super::smoothing::Smoothing;
use super::{MAX_DIRECT_ROWS, Scheme};
use crate::backend::Budget;
use crate::error::{refuse, require};
use crate::hierarchy::Iteration;
use crate::matrix::{Arrangement, Compressed, Hints, Order, colours};
use crate::random::Seed;
use crate::{Config, Method, Precision, Preset, Result, Smoother};

/// A level with at most so many rows is the last, unless the user or the method says otherwise.
const COARSEST_ROWS: usize = 600;

/// That limit below the vertex level, whose whole setup is as fast as a few larger inverses.
const LEAN_COARSEST_ROWS: usize = 250;

/// That limit on a GPU that solves many times. One product with a dense inverse spares it the
/// launches of a level or two.
const GPU_COARSEST_ROWS: usize = 2000;

/// The most levels, which only a coarsening at the edge of stalling reaches.
const MAX_LEVELS: usize = 40;

/// The sweeps each way on a last level that is too large to invert.
const SOLVER_SWEEPS: usize = 2;

/// The widest ratio of two diagonal entries that a cycle in `f32` is trusted with.
const F32_CONTRAST: f64 = 1e9;

/// The diagonal scaling that `f32` can take. It reaches 1e±38, and inverses and iterates need room.
const F32_SCALING: std::ops::Range<f64> = 1e-13..1e13;

/// All that the builder needs, settled and checked before the long work.
pub struct Plan<'a> {
    /// The first method; never `Auto`.
    pub method: Method,
    pub scheme: Option<Scheme>,
    /// The methods that coarsen, from the top down.
    pub stages: Vec<Stage<'a>>,
    pub last: Last,
    /// The most levels, the finest included.
    pub max_levels: usize,
    /// The spaces of an earlier setup, which take the place of coarsening.
    pub kept: Option<&'a Spaces>,
    /// The order and scale in which the cycle works, if not the user's.
    pub arrangement: Option<Arc<Arrangement>>,
    /// Whether all of setup works on a copy of the finest level in `f32`, which the cycle then takes.
    pub rounds_finest: bool,
    /// The finest level with one copy of equal blocks, if setup and the cycle are to work on that.
    pub compressed: Option<&'a Compressed>,
    /// Whether Gauss-Seidel on the finest level sees the new values of other ranks.
    pub crosses_ranks: bool,
    /// Whether coarse levels get artificial diffusion.
    pub upwinds: bool,
    /// Whether implicit restrictions are stored after all.
    pub stores_restrictions: bool,
    pub settings: Arc<Settings>,
    pub iteration: Iteration,
    /// Choices that the user may not expect, in words.
    pub notes: Vec<String>,
}

/// One method's share of the hierarchy.
pub struct Stage<'a> {
    pub method: Method,
    pub coarsening: Box<dyn Coarsening + 'a>,
    smoothing: Smoothing,
    pub max_levels: usize,
    /// The stage ends at a level with no more rows than this.
    pub coarsest_rows: usize,
    /// Whether a level is split for Gauss-Seidel while it is being coarsened. That keeps the
    /// threads busy where coarsening is serial.
    pub splits_early: bool,
}

/// What is done on the last level.
#[derive(Clone, Copy)]
pub enum Last {
    /// It is multiplied by the inverses of its diagonal blocks.
    Diagonal,
    Smoothed(Smoothing),
    /// It gets pivoted factors on the host, which may take no more bytes than the `limit`.
    Pivoted {
        limit: Option<u64>,
    },
    /// It gets sparse factors if it has at most `factorised_rows` and is too large for an inverse to
    /// be faster. Otherwise it is inverted if it has at most `direct_rows`, or swept so often each way.
    Solved {
        factorised_rows: usize,
        direct_rows: Option<usize>,
        sweeps: usize,
    },
}

impl<'a> Plan<'a> {
    /// The plan for one `candidate` of the `choice`. `on_gpu` tells whether any rank solves on a GPU,
    /// and `budget` is what this rank's has to spare for the setup.
    pub fn new(
        analysis: &'a Analysis,
        (choice, candidate): (&Choice<'a>, Candidate),
        config: &'a Config,
        on_gpu: bool,
        budget: Option<Budget>,
    ) -> Result<Self> {
        static NO_HINTS: LazyLock<Hints> = LazyLock::new(Hints::default);
        let (hints, symmetric) = (&*analysis.system.hints, analysis.symmetric);
        let (method, scheme) = (candidate.method, candidate.scheme.unwrap_or_default());
        let factorised_rows = match (method, choice.kept, &choice.fields) {
            (Method::Discontinuous, Some(kept), _) => {
                let last =
                    kept.levels.last().map_or(0, |space| space.basis.pattern.columns.unknowns());
                analysis.matrix.ranks().total(last)?
            }
            (Method::Discontinuous, _, Some(fields)) => {
                config.coarsest_rows.map_or_else(|| costs::factorised_rows(analysis, fields), Ok)?
            }
            _ if symmetric => scheme.factorised_rows,
            _ => 0,
        };
        let methods = methods::of_choice(choice, method, config)?;
        let direct_rows = MAX_DIRECT_ROWS.max(config.coarsest_rows.unwrap_or(0));
        let mut last = Last::Solved {
            factorised_rows,
            direct_rows: config.coarsest_sweeps.is_none().then_some(direct_rows),
            sweeps: config.coarsest_sweeps.unwrap_or(SOLVER_SWEEPS),
        };
        if method == Method::Direct || config.coarse_method == Some(Method::Direct) {
            last = Last::Pivoted { limit: config.memory_limit.filter(|_| !on_gpu) };
        }
        let (mut stages, mut asymmetry) = (Vec::new(), None);
        // The user cannot know how the vertices are numbered, so no hint applies below them.
        let hinted = if method == Method::Vertex { 1 } else { methods.len() };
        let mut needs_only_splitting = false;
        for (position, &next) in methods.iter().enumerate() {
            if next == Method::BlockJacobi {
                last = Last::Diagonal;
                continue;
            }
            let is_lean_below = position >= hinted;
            let hints = if is_lean_below { &NO_HINTS } else { hints };
            let coarsening = coarsening(next, config, hints, Some((analysis, choice, candidate)));
            let smoothing =
                smoothers::smoothing([method, next], scheme, config, symmetric, on_gpu)?;
            // An operator is relaxed by its products alone.
            let smoothing = match analysis.system.callback.is_some() && method != Method::Vertex {
                true => {
                    Smoothing { smoother: config.smoother.unwrap_or(Smoother::Jacobi), ..smoothing }
                }
                false => smoothing,
            };
            require!(
                smoothing.smoother != Smoother::FJacobi
                    || coarsening.as_ref().is_some_and(|made| made.has_fine_points()),
                "f-jacobi needs the fine points of nair or classical, and {next} has none"
            );
            let is_gauss_seidel = smoothing.smoother == Smoother::GaussSeidel;
            needs_only_splitting |= is_lean(next) && is_gauss_seidel && smoothing.pre > 0;
            let restriction = coarsening.as_ref().map(|made| made.restriction());
            let is_galerkin = restriction != Some(Restriction::Independent);
            asymmetry = asymmetry.or(iteration::asymmetry(next, is_galerkin, smoothing, config));
            // Without the fields, ILU is all that the method has.
            let lacks_fields =
                next == Method::Discontinuous && choice.fields.is_none() && choice.kept.is_none();
            let Some(coarsening) = coarsening.filter(|_| !lacks_fields) else {
                last = Last::Smoothed(smoothing);
                continue;
            };
            let coarsest_rows = match is_lean_below {
                _ if next == Method::Asa && config.preset == Some(Preset::Paper) => 0,
                true if on_gpu && methods::has_many_solves(config) => {
                    GPU_COARSEST_ROWS.max(factorised_rows)
                }
                true => LEAN_COARSEST_ROWS.max(factorised_rows),
                false if next == Method::Discontinuous => COARSEST_ROWS.max(factorised_rows),
                false => COARSEST_ROWS,
            };
            stages.push(Stage {
                method: next,
                coarsening,
                smoothing,
                max_levels: config.method_levels.filter(|_| position == 0).unwrap_or(usize::MAX),
                coarsest_rows: config.coarsest_rows.unwrap_or(coarsest_rows),
                splits_early: is_lean_below && is_gauss_seidel,
            });
        }

        let mut notes = methods::unused_hints(hints, &methods[..hinted]);
        // No method defaults to this smoother for a nonsymmetric matrix.
        let is_chebyshev = config.smoother == Some(Smoother::Chebyshev);
        if !symmetric && is_chebyshev && method != Method::BlockJacobi {
            let caveat = "assumes real eigenvalues, and this matrix may have others";
            notes.push(format!("Chebyshev's smoother {caveat}"));
        }
        notes.extend(analysis.notes.iter().cloned());
        let (least, most) = analysis.extremes;
        let (order, pattern) =
            (smoothers::order(method, config, symmetric, on_gpu), &analysis.matrix.pattern);
        let arrangement =
            choice.order.as_ref().filter(|_| needs_only_splitting).map(|(elements, factor)| {
                // The rows of a colour are stored together, since a sweep takes them together.
                let elements = match (order, choice.kept) {
                    (Order::Multicolour, None) => colours(&pattern.blocks, elements).items,
                    _ => elements.clone(),
                };
                Arc::new(Arrangement::new(pattern, elements, *factor))
            });
        let in_range = || {
            check_range(&analysis.scaling, arrangement.as_ref().map_or(1.0, |order| order.factor))
        };
        // The fields of a flow differ in their units, which is no contrast in a coefficient.
        let is_mild = method == Method::Discontinuous
            || is_lean(method) && (most / least).powi(2) <= F32_CONTRAST;
        let suits_f32 = is_mild
            && !scheme.is_double
            && (arrangement.is_some()
                || [least, most].iter().all(|scale| F32_SCALING.contains(scale)));
        let precision =
            config.precision.unwrap_or(if suits_f32 { Precision::F32 } else { Precision::F64 });
        let iteration =
            iteration::iteration(analysis, (method, config), precision, asymmetry, &mut notes)?;

        require!(
            choice.kept.is_none() || arrangement.is_some() == choice.order.is_some(),
            "the setup was made for the smoother gauss-seidel with a pre-sweep, and takes no other"
        );
        let host_bytes = methods::host_bytes(method, &analysis.matrix);
        crate::memory::require(host_bytes, || format!("the setup of {method}"))?;
        if precision == Precision::F32 {
            in_range()?;
        }
        let settings = Settings {
            precision,
            order,
            tiles: !on_gpu,
            seed: Seed(config.seed.unwrap_or(0)),
            // These two are the values of the paper preset too.
            damping: config.damping.unwrap_or(4.0 / 3.0),
            power_iterations: config.power_iterations.unwrap_or(3),
            given_dimension: config.dim,
            dimension: OnceLock::new(),
            // Whoever asks for matrix-free levels has no memory to spare.
            budget: budget.filter(|_| config.matrix_free_levels.unwrap_or(0) == 0),
            interrupt: config.interrupt.clone(),
        };
        Ok(Self {
            method,
            scheme: candidate.scheme,
            stages,
            last,
            max_levels: config.max_levels.unwrap_or(MAX_LEVELS),
            kept: choice.kept,
            arrangement,
            rounds_finest: method == Method::Discontinuous
                && precision == Precision::F32
                && !analysis
                    .matrix
                    .ranks()
                    .any(analysis.matrix.rows() > 0 && !analysis.matrix.suits_panels())?,
            compressed: analysis.compressed.as_ref().filter(|_| is_lean(method)),
            // That moves elements out of the order of a flow.
            crosses_ranks: method == Method::Vertex && !choice.has_flow,
            // Continuous functions lose the upwinding of the fluxes.
            upwinds: method == Method::Vertex && choice.has_flow,
            // A column of a prolongation is too short for the threads of a GPU to read it whole.
            stores_restrictions: on_gpu,
            settings: settings.into(),
            iteration,
            notes,
        })
    }
}

impl Stage<'_> {
    /// Patches are for the finest level alone.
    pub fn smoothing_at(&self, depth: usize) -> Smoothing {
        match self.smoothing.smoother {
            smoother if smoother.has_patches() && depth > 0 => {
                Smoothing { smoother: Smoother::GaussSeidel, ..self.smoothing }
            }
            _ => self.smoothing,
        }
    }

    /// The smoothing of a last level, which has no fine points and no mesh, in place of a direct solve.
    pub fn as_solver(&self, depth: usize, sweeps: usize) -> Smoothing {
        let smoother = match self.smoothing_at(depth).smoother {
            Smoother::FJacobi | Smoother::EdgePatches | Smoother::VertexPatches => {
                Smoother::GaussSeidel
            }
            other => other,
        };
        Smoothing { smoother, pre: sweeps, post: sweeps, ..self.smoothing }
    }
}

/// Refuses a matrix that is out of the range of `f32`, once it is multiplied by `factor`.
fn check_range(scaling: &[f64], factor: f64) -> Result<()> {
    match scaling.iter().position(|scale| !F32_SCALING.contains(&(scale / factor.sqrt()))) {
        Some(row) => refuse!(
            "row {row} has entries near {:.0e}, too extreme for the precision f32",
            scaling[row].powi(-2)
        ),
        None => Ok(()),
    }
}
