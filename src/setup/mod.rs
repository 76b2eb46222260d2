//! From a matrix to a [`Hierarchy`], on the CPU. Each method is one way to coarsen a level, and a
//! hierarchy may take its levels from several in turn.

mod aggregation;
mod asa;
mod classical;
mod coarsest;
mod conforming;
mod fine;
mod geometric;
mod greedy;
mod modes;
mod nair;
mod recipe;
mod sa;
mod smoothing;
mod symmetry;

use self::fine::Fine;
pub use self::recipe::Recipe;
use self::recipe::Stage;
use crate::hierarchy::{Hierarchy, Level, Relaxation, Transfer};
use crate::matrix::{Graph, Hints, Matrix};
use crate::{Config, Method, Result, Smoother};

/// The most rows that are inverted densely, unless the user asks for more.
const MAX_DIRECT_ROWS: usize = 4096;

/// A level that keeps more than this share of the unknowns is not worth its cost.
const STALLED: f64 = 0.9;

/// The most levels, which only a coarsening at the edge of stalling reaches.
const MAX_LEVELS: usize = 40;

/// A hierarchy, and what was chosen on the way to it.
pub struct Setup {
    pub hierarchy: Hierarchy,
    /// For each level, the method that coarsened it, and its smoother.
    pub labels: Vec<(Option<Method>, Option<Smoother>)>,
    /// The first method; never `Auto`.
    pub method: Method,
    /// The dimension of the mesh, where a method needs it.
    pub dimension: Option<usize>,
    /// Choices that the user may not expect, in words.
    pub notes: Vec<String>,
}

/// One method at work, with whatever it carries from a level to the next.
trait Coarsening {
    /// The next level, or `None` if the method has no more to give.
    fn coarsen(&mut self, fine: &Fine) -> Result<Option<Coarse>>;
}

/// The next level, and the way to it.
struct Coarse {
    transfer: Transfer,
    operator: Matrix,
    relaxed: Relaxed,
}

/// What of the fine level is left to its smoother.
enum Relaxed {
    All,
    /// All may be, but the coarse level lacks only the blocks that are marked.
    FinePoints(Vec<bool>),
    /// The coarse level is the same system in other variables.
    Nothing,
}

impl Coarse {
    /// The level `PᵀAP`.
    fn galerkin(operator: &Matrix, prolongation: Matrix) -> Self {
        let restriction = prolongation.transposed();
        let operator = restriction.multiply(&operator.multiply(&prolongation));
        let transfer = Transfer { prolongation, restriction, factors: None };
        Self { transfer, operator, relaxed: Relaxed::All }
    }
}

/// Whether a coarse level of so many unknowns is worth building.
fn coarsens(fine: usize, coarse: usize) -> bool {
    coarse > 0 && coarse as f64 <= STALLED * fine as f64
}

/// Builds the hierarchy that `config` asks for, for a GPU or for the CPU.
pub fn build(operator: Matrix, hints: &Hints, config: &Config, for_gpu: bool) -> Result<Setup> {
    let mut fine = Fine::new(operator, 0, config);
    let symmetric = symmetry::is_symmetric(&fine.operator, &fine.units)?;
    let recipe = Recipe::new(config, hints, symmetric, for_gpu)?;
    fine.check_precision(config)?;

    let (mut levels, mut labels, mut dimension) = (Vec::new(), Vec::new(), None);
    let (max_levels, mut last_stage) = (config.max_levels.unwrap_or(MAX_LEVELS), None);
    for stage in &recipe.stages {
        let (first, mut method) = (levels.len(), None);
        while levels.len() - first < stage.most_levels
            && levels.len() + 1 < max_levels
            && fine.operator.rows() > stage.coarsest_rows
        {
            let method = match &mut method {
                Some(method) => method,
                None => {
                    method.insert(start(stage, &fine, hints, config, symmetric, &mut dimension)?)
                }
            };
            let Some(Coarse { transfer, operator, relaxed }) = method.coarsen(&fine)? else {
                break;
            };
            let next = Fine::new(operator, levels.len() + 1, config);
            let finer = std::mem::replace(&mut fine, next);
            let (level, smoother) = stage.smoothing.level(finer, Some(transfer), relaxed)?;
            levels.push(level);
            labels.push((Some(stage.method), smoother));
            last_stage = Some(stage);
        }
    }

    let (level, smoother) = last_level(fine, last_stage.or(recipe.stages.first()), config)?;
    levels.push(level);
    labels.push((None, smoother));
    let Recipe { method, symmetric_cycle, notes, .. } = recipe;
    let hierarchy = Hierarchy { levels, symmetric, symmetric_cycle };
    Ok(Setup { hierarchy, labels, method, dimension, notes })
}

/// Starts a method on the level `fine`. The first method that needs the dimension settles it.
fn start<'a>(
    stage: &Stage,
    fine: &Fine,
    hints: &'a Hints,
    config: &Config,
    symmetric: bool,
    dimension: &mut Option<usize>,
) -> Result<Box<dyn Coarsening + 'a>> {
    let graph = || {
        log::info!("building the element graph");
        let faces = hints.faces.as_deref().filter(|_| fine.depth == 0);
        Graph::of_elements(&fine.operator, &fine.units, faces)
    };
    let known = dimension.or(config.dim);
    Ok(match stage.method {
        Method::Asa => {
            let graph = graph()?;
            let dimension = *dimension.insert(known.unwrap_or_else(|| graph.estimate_dimension()));
            Box::new(asa::Asa::new(fine, &graph, dimension, hints, config)?)
        }
        Method::Aggregation => {
            let estimate = || graph().map(|graph| graph.estimate_dimension());
            let dimension = *dimension.insert(known.map_or_else(estimate, Ok)?);
            Box::new(aggregation::Aggregation::new(dimension, config))
        }
        Method::Conforming => Box::new(conforming::Conforming::new(hints, config)),
        Method::Hyga => Box::new(geometric::Geometric::new(&hints.levels, symmetric)),
        Method::Sa => sa::start(fine, hints, config)?,
        Method::Classical => Box::new(classical::Classical::new(config)),
        Method::Nair => Box::new(nair::Nair::new(config)),
        Method::Auto | Method::BlockJacobi => unreachable!("a recipe has no such stage"),
    })
}

/// The level below all others. Without a stage it is the user's matrix, under block Jacobi.
fn last_level(
    fine: Fine,
    stage: Option<&Stage>,
    config: &Config,
) -> Result<(Level, Option<Smoother>)> {
    let direct = config.coarsest_sweeps.is_none()
        && fine.operator.rows() <= MAX_DIRECT_ROWS.max(config.coarsest_rows.unwrap_or(0));
    let relaxation = match stage {
        None => Relaxation::Diagonal(fine.operator.block_diagonal()),
        Some(_) if direct => Relaxation::Inverse(coarsest::inverse(&fine.operator, &fine.units)?),
        Some(stage) => {
            let smoothing = stage.smoothing.as_solver(config.coarsest_sweeps);
            return smoothing.level(fine, None, Relaxed::All);
        }
    };
    let (pre, post) = (Vec::new(), Vec::new());
    Ok((Level { operator: fine.operator, relaxation, pre, post, transfer: None }, None))
}
