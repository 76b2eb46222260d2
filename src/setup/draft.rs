//! The descent from the finest level to the last, with each method of a recipe in turn.

use std::sync::LazyLock;

use super::fine::Fine;
use super::problem::{Origin, Problem};
use super::recipe::{Recipe, Stage};
use super::spaces::{Space, Spaces};
use super::{Coarse, Coarsening, MAX_DIRECT_ROWS, Relaxed, Room, Setup};
use super::{
    aggregation, asa, classical, coarsest, conforming, gathering, geometric, nair, sa, upwinding,
    vertex,
};
use crate::error::require;
use crate::hierarchy::{Hierarchy, Level, Relaxation};
use crate::matrix::{Graph, Hints, Matrix};
use crate::{Config, Method, Result, Smoother};

/// The most levels, which only a coarsening at the edge of stalling reaches.
const MAX_LEVELS: usize = 40;

/// A hierarchy that is settled and checked, before the long work.
pub struct Draft<'a> {
    problem: &'a Problem,
    config: &'a Config,
    recipe: Recipe,
    descent: Descent,
}

/// The levels so far, and the one below them.
struct Descent {
    levels: Vec<Level>,
    labels: Vec<(Option<Method>, Option<Smoother>)>,
    spaces: Vec<Space>,
    fine: Fine,
    /// Whether coarse levels need artificial diffusion.
    stabilise: bool,
    for_gpu: bool,
}

impl Descent {
    fn coarsenings(&self) -> usize {
        self.levels.iter().filter(|own| !own.is_gathered()).count()
    }

    /// Finishes the present level, and goes on to `coarse`.
    fn push(&mut self, coarse: Coarse, stage: &Stage, config: &Config) -> Result<()> {
        config.interrupt.check()?;
        let Coarse { mut transfer, operator, relaxed } = coarse;
        self.spaces.push(Space::of(stage.method, &transfer, relaxed.clone()));
        // A column of the prolongation is too short for the threads of a GPU to read it whole.
        if self.for_gpu && transfer.restriction.is_none() {
            transfer.restriction = Some(transfer.prolongation.unpacked().transposed().into());
        }
        let has_blocks =
            || operator.ranks().any(operator.points().is_none() && operator.rows() > 0);
        let operator =
            match self.stabilise && !matches!(relaxed, Relaxed::Nothing) && !has_blocks()? {
                true => upwinding::stabilised(&operator)?,
                false => operator,
            };
        let mut next = Fine::new(operator.clone(), operator.units(), self.levels.len() + 1, config);
        next.symmetric =
            self.fine.symmetric && !matches!(stage.method, Method::Nair | Method::Vertex);
        let finer = std::mem::replace(&mut self.fine, next);
        let (level, smoother) = stage.smoothing.level(finer, Some(transfer), relaxed)?;
        self.levels.push(level);
        self.labels.push((Some(stage.method), smoother));
        Ok(())
    }
}

impl<'a> Draft<'a> {
    /// The one that `config` asks for, for a GPU or for the CPU.
    pub fn new(problem: &'a Problem, config: &'a Config, for_gpu: bool) -> Result<Self> {
        let recipe = Recipe::new(config, problem, for_gpu)?;
        let arrangement = problem.arrangement.clone().filter(|_| recipe.needs_only_split());
        require!(
            problem.origin.is_fresh() || arrangement.is_some() == problem.arrangement.is_some(),
            "the setup was made for the smoother gauss-seidel with a pre-sweep, and takes no other"
        );
        let (rows, nonzeros) = (problem.matrix.rows(), problem.matrix.nonzeros());
        crate::memory::require(recipe.host_bytes(rows, nonzeros), || {
            format!("the setup of {}", recipe.method)
        })?;
        // A cycle that needs only the split leaves the operator to the Krylov method, whose
        // products do not repay a copy in panels.
        let operator = if arrangement.is_some() {
            problem.matrix.clone()
        } else {
            problem.matrix.clone().densified()
        };
        let mut fine = Fine::new(operator, problem.units.clone(), 0, config);
        (fine.arrangement, fine.symmetric) = (arrangement, problem.symmetric);
        fine.check_precision()?;
        let stabilise = recipe.method == Method::Vertex && problem.has_flow;
        let (levels, labels, spaces) = Default::default();
        let descent = Descent { levels, labels, spaces, fine, stabilise, for_gpu };
        Ok(Self { problem, config, recipe, descent })
    }

    /// The user's matrix, as the hierarchy will hold it.
    pub fn system(&self) -> &Matrix {
        self.problem.original.as_ref().map_or(&self.descent.fine.operator, |own| &own.matrix)
    }

    pub fn build(mut self, room: Option<Room>) -> Result<Setup> {
        let (problem, config) = (self.problem, self.config);
        let arrangement = self.descent.fine.arrangement.clone();
        let dimension = match &problem.origin {
            Origin::Fresh => self.coarsen(room)?,
            Origin::Spaces(kept) => self.retrace(kept, &[])?,
            Origin::Levels(kept, formed) => self.retrace(kept, formed)?,
        };
        let rows = self.descent.fine.operator.ranks().total(self.descent.fine.operator.rows())?;
        let direct = config.coarsest_sweeps.is_none()
            && self.recipe.method != Method::GaussSeidel
            && rows <= MAX_DIRECT_ROWS.max(config.coarsest_rows.unwrap_or(0));
        let stage = match self.descent.spaces.last() {
            Some(last) => Some(self.recipe.stage(last.method)),
            None => self.recipe.stages.first(),
        };
        if let Some(stage) = stage.filter(|_| direct)
            && let Some(gathered) = gathering::onto_one(&self.descent.fine.operator)?
        {
            self.descent.push(gathered, stage, config)?;
        }
        let Descent { mut levels, mut labels, spaces, fine, .. } = self.descent;
        let (level, smoother, is_near_singular) = coarsest::level(fine, stage, direct, config)?;
        levels.push(level);
        labels.push((None, smoother));

        let Recipe { method, symmetric_cycle, notes, .. } = self.recipe;
        let order =
            arrangement.as_ref().filter(|_| !spaces.is_empty()).map(|own| own.order.clone());
        let hierarchy = Hierarchy {
            arrangement: arrangement
                .filter(|_| matches!(levels[0].relaxation, Relaxation::GaussSeidel(_))),
            levels,
            symmetric: problem.symmetric,
            symmetric_cycle,
            callback: problem.callback.clone(),
            original: problem.original.clone(),
            grouping: problem.hints.grouping.clone(),
            null_space: problem.null_space.clone(),
        };
        let spaces = Spaces { method, dimension, order, levels: spaces };
        Ok(Setup { hierarchy, labels, spaces, is_near_singular, notes })
    }

    /// Lets each method in turn find levels. Returns the dimension, if one of them has needed it.
    fn coarsen(&mut self, room: Option<Room>) -> Result<Option<usize>> {
        let (Self { problem, config, recipe, descent }, mut dimension) = (self, None);
        for stage in &recipe.stages {
            let (first, mut method) = (descent.coarsenings(), None);
            while descent.coarsenings() - first < stage.most_levels
                && descent.coarsenings() + 1 < config.max_levels.unwrap_or(MAX_LEVELS)
                && problem.matrix.ranks().total(descent.fine.operator.rows())? > stage.coarsest_rows
            {
                let fine = &descent.fine;
                if fine.depth > 0
                    && let Some(gathered) = gathering::if_thin(&fine.operator)?
                {
                    method
                        .iter_mut()
                        .try_for_each(|own: &mut Box<dyn Coarsening>| own.follow(&gathered))?;
                    descent.push(gathered, stage, config)?;
                    continue;
                }
                let method = match &mut method {
                    Some(method) => method,
                    None => {
                        method.insert(start(stage, fine, problem, room, config, &mut dimension)?)
                    }
                };
                // Its smoother keeps the threads busy where coarsening a level is serial.
                let coarse = rayon::in_place_scope(|scope| {
                    if stage.below_vertices {
                        scope.spawn(|_| stage.smoothing.anticipate(fine));
                    }
                    method.coarsen(fine)
                });
                let Some(coarse) = coarse? else { break };
                descent.push(coarse, stage, config)?;
            }
        }
        Ok(dimension)
    }

    /// Takes the levels of `kept`, of which some or none are `formed` already.
    fn retrace(&mut self, kept: &Spaces, formed: &[Coarse]) -> Result<Option<usize>> {
        for (depth, space) in kept.levels.iter().enumerate() {
            let stage = self.recipe.stage(space.method);
            let coarse = match formed.get(depth) {
                Some(coarse) => coarse.clone(),
                None => space.form(&self.descent.fine, stage, self.config)?,
            };
            self.descent.push(coarse, stage, self.config)?;
        }
        Ok(kept.dimension)
    }
}

/// Starts a method on the level `fine`. The first method that needs the dimension settles it.
fn start<'a>(
    stage: &Stage,
    fine: &Fine,
    problem: &'a Problem,
    room: Option<Room<'a>>,
    config: &'a Config,
    dimension: &mut Option<usize>,
) -> Result<Box<dyn Coarsening + 'a>> {
    static NO_HINTS: LazyLock<Hints> = LazyLock::new(Hints::default);
    // The user cannot know the numbers of the vertices.
    let (hints, symmetric) =
        (if stage.below_vertices { &NO_HINTS } else { &problem.hints }, problem.symmetric);
    let graph = || {
        log::info!("building the element graph");
        let faces = hints.faces.as_deref().filter(|_| fine.depth == 0);
        Graph::of_elements(&fine.operator, &fine.units, faces)
    };
    let known = dimension.or(config.dim);
    Ok(match stage.method {
        Method::Asa => {
            let graph = graph()?;
            let estimate = || fine.operator.ranks().most(graph.estimate_dimension());
            let dimension = *dimension.insert(known.map_or_else(estimate, Ok)?);
            Box::new(asa::Asa::new(fine, &graph, dimension, hints, room, config)?)
        }
        Method::Aggregation => {
            let estimate = || graph().map(|graph| graph.estimate_dimension());
            let dimension = *dimension.insert(known.map_or_else(estimate, Ok)?);
            Box::new(aggregation::Aggregation::new(dimension, config))
        }
        Method::Vertex => {
            let survey = problem.survey.expect("the method was chosen by its survey");
            *dimension = Some(survey.dimension());
            Box::new(vertex::Vertex::new(survey, stage, config))
        }
        Method::Conforming => Box::new(conforming::Conforming::new(hints, config)),
        Method::Hyga => Box::new(geometric::Geometric::new(&hints.levels, symmetric)),
        Method::Sa => sa::start(fine, stage, hints, problem.has_flow, config)?,
        Method::Classical => Box::new(classical::Classical::new(config)),
        Method::Nair => Box::new(nair::Nair::new(config)),
        Method::Auto | Method::BlockJacobi | Method::GaussSeidel => {
            unreachable!("it has no coarse level")
        }
    })
}
