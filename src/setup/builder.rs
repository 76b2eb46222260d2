//! Runs a plan: the descent from the finest level to the last.

use std::sync::Arc;

use super::analysis::Analysis;
use super::coarsening::{Coarse, Restriction, Space, Spaces, gathering, upwinding};
use super::fine::Fine;
use super::plan::{Last, Plan, Stage};
use super::smoothing::{Relaxed, direct};
use crate::backend::numeric;
use crate::hierarchy::{Hierarchy, Level, Original, Relaxation};
use crate::matrix::{Compressed, Cut, Matrix};
use crate::{Result, parallel};

/// A level with no more rows than this is solved faster by its inverse than by sparse factors.
const FEWEST_FACTORISED: usize = 250;

/// A hierarchy under construction: the finished levels, and the one to be coarsened next.
pub struct Builder<'a> {
    analysis: &'a Analysis<'a>,
    /// The user's matrix, if the finest level differs from it.
    original: Option<Original>,
    plan: Plan<'a>,
    levels: Vec<Level>,
    spaces: Vec<Space>,
    fine: Fine,
    /// What [`direct::by_factors`] has made of that level, if it has been tried.
    factorised: Option<Option<(Level, bool)>>,
}

impl<'a> Builder<'a> {
    pub fn new(analysis: &'a Analysis, plan: Plan<'a>) -> Result<Self> {
        // An arranged cycle needs only the splitting. That leaves the operator to the Krylov
        // method, whose products do not repay a copy in panels.
        let (matrix, mut original) = (analysis.matrix.clone(), analysis.original.clone());
        let user = || Original { is_rounded: true, ..Original::of(&matrix, analysis.symmetric) };
        let operator = if let Some(Compressed { matrix, is_exact }) = plan.compressed {
            original = (!is_exact).then(user);
            matrix.clone()
        } else if plan.rounds_finest {
            original.get_or_insert_with(user);
            numeric(&matrix).rounded(&matrix)?
        } else if plan.arrangement.is_some() {
            matrix
        } else {
            matrix.densified()
        };
        let mut fine = Fine::new(operator, analysis.scaling.clone(), 0, Arc::clone(&plan.settings));
        (fine.arrangement, fine.symmetric) = (plan.arrangement.clone(), analysis.symmetric);
        Ok(Self {
            analysis,
            original,
            plan,
            levels: Vec::new(),
            spaces: Vec::new(),
            fine,
            factorised: None,
        })
    }

    /// The user's matrix, as the hierarchy will hold it.
    pub fn system(&self) -> &Matrix {
        self.original.as_ref().map_or(&self.fine.operator, |original| &original.matrix)
    }

    pub fn build(mut self) -> Result<(Hierarchy, Spaces)> {
        if let Some(arranged) = self.plan.arrangement.as_ref().filter(|_| self.plan.crosses_ranks) {
            let operator = &self.fine.operator;
            let length = self
                .plan
                .settings
                .order
                .run_length(operator.pattern.rows.count(), operator.nonzeros());
            self.fine.cut = Cut::of(operator, arranged.factor, length)?;
        }
        let mut stages = std::mem::take(&mut self.plan.stages);
        match self.plan.kept {
            None => stages.iter_mut().try_for_each(|stage| self.coarsen(stage))?,
            Some(kept) => self.retrace(kept, &stages)?,
        }
        let last_stage =
            self.spaces.last().map_or(stages.first(), |last| Some(stage_of(last, &stages)));
        let (last, is_near_singular) = match (self.plan.last, last_stage) {
            (Last::Diagonal, _) => (direct::by_diagonal(self.fine), false),
            (Last::Smoothed(smoothing), _) => {
                (smoothing.level(self.fine, None, Relaxed::All)?, false)
            }
            (Last::Pivoted { limit }, stage) => {
                if let Some(gathered) = gathering::onto_one(&self.fine.operator)? {
                    self.push(gathered, stage.expect("the method has a stage"))?;
                }
                (direct::by_pivoting(self.fine, limit)?, true)
            }
            (Last::Solved { direct_rows, sweeps, .. }, stage) => {
                let (rows, stage) = (self.rows()?, stage.expect("a method has coarsened"));
                let (may_factorise, may_invert) =
                    (self.may_factorise()?, Some(rows) <= direct_rows);
                if (may_factorise || may_invert)
                    && let Some(gathered) = gathering::onto_one(&self.fine.operator)?
                {
                    self.push(gathered, stage)?;
                }
                if may_factorise && self.factorised.is_none() {
                    self.factorised = Some(direct::by_factors(&self.fine)?);
                }
                match self.factorised.take().flatten() {
                    Some(factorised) => factorised,
                    None if may_invert => direct::by_inverse(self.fine)?,
                    None => (
                        stage.as_solver(self.fine.depth, sweeps).level(
                            self.fine,
                            None,
                            Relaxed::All,
                        )?,
                        false,
                    ),
                }
            }
        };
        let Self { analysis, original, plan, mut levels, spaces, .. } = self;
        levels.push(last);

        let is_reusable =
            |space| stage_of(space, &stages).coarsening.restriction() != Restriction::Independent;
        let arranged = plan.arrangement.as_ref().filter(|_| !spaces.is_empty());
        let dimension = plan.settings.dimension.get().copied();
        let spaces = Spaces {
            method: plan.method,
            scheme: plan.scheme,
            preconditioning: analysis.allowed,
            dimension: plan.kept.map_or(dimension, |kept| kept.dimension),
            order: arranged.map(|arrangement| arrangement.order.clone()),
            are_reusable: !spaces.is_empty() && spaces.iter().all(is_reusable),
            levels: spaces,
            formed: None,
        };
        let is_split = matches!(levels[0].relaxation, Relaxation::GaussSeidel(..));
        let hierarchy = Hierarchy {
            levels,
            symmetric: analysis.symmetric,
            // A constraint such as the pressure is often fixed only up to a constant.
            is_near_singular: is_near_singular || analysis.reduction().is_some(),
            iteration: plan.iteration,
            notes: plan.notes,
            arrangement: plan.arrangement.filter(|_| is_split),
            callback: analysis.system.callback.clone(),
            original,
            row_weights: None,
            grouping: analysis.system.hints.grouping.clone(),
            null_space: analysis.null_space.clone(),
        };
        Ok((hierarchy, spaces))
    }

    /// The rows of the present level, on all ranks.
    fn rows(&self) -> Result<usize> {
        self.fine.operator.ranks().total(self.fine.operator.rows())
    }

    /// Whether the present level gets sparse factors if it is the last.
    fn may_factorise(&self) -> Result<bool> {
        let Last::Solved { factorised_rows, .. } = self.plan.last else { return Ok(false) };
        Ok(self.fine.depth > 0 && (FEWEST_FACTORISED + 1..=factorised_rows).contains(&self.rows()?))
    }

    /// The number of coarse levels, without those that only move a level to other ranks.
    fn depth(&self) -> usize {
        self.levels.iter().filter(|level| !level.is_gathered()).count()
    }

    /// Lets one method find levels, until it has no more or the plan has enough.
    fn coarsen(&mut self, stage: &mut Stage) -> Result<()> {
        let end = self.depth().saturating_add(stage.max_levels).min(self.plan.max_levels - 1);
        while self.depth() < end && self.rows()? > stage.coarsest_rows {
            let fine = &self.fine;
            if fine.depth > 0
                && let Some(gathered) = gathering::if_thin(&fine.operator)?
            {
                stage.coarsening.follow(&gathered)?;
                self.push(gathered, stage)?;
                continue;
            }
            let coarse = rayon::in_place_scope(|scope| {
                if stage.splits_early {
                    // An error shows again when the level gets its smoother.
                    scope.spawn(|_| _ = fine.splitting());
                }
                stage.coarsening.coarsen(fine)
            });
            let Some(coarse) = coarse? else { break };
            self.push(coarse, stage)?;
        }
        Ok(())
    }

    /// Forms the levels from the coarse spaces of an earlier setup, in place of coarsening.
    fn retrace(&mut self, kept: &Spaces, stages: &[Stage]) -> Result<()> {
        for (depth, space) in kept.levels.iter().enumerate() {
            log::info!("level {depth}: forming the coarse operator");
            let (stage, fine) = (stage_of(space, stages), &self.fine);
            let coarse = match (&kept.formed, &space.relaxed) {
                (Some(formed), _) => formed.levels[depth].clone(),
                (_, Relaxed::Nothing) => Coarse::galerkin(&fine.operator, space.basis.clone())?,
                _ => stage.coarsening.reform(fine, space)?,
            };
            self.push(Coarse { relaxed: space.relaxed.clone(), ..coarse }, stage)?;
        }
        Ok(())
    }

    /// Finishes the present level, and goes on to `coarse`.
    fn push(&mut self, coarse: Coarse, stage: &Stage) -> Result<()> {
        self.plan.settings.interrupt.check()?;
        self.spaces.push(Space::of(stage.method, &coarse));
        let Coarse { mut transfer, mut operator, relaxed } = coarse;
        if self.plan.stores_restrictions && transfer.restriction.is_none() {
            transfer.restriction = Some(transfer.prolongation.transposed()?);
        }
        let has_blocks = !operator.has_points() && operator.rows() > 0;
        if self.plan.upwinds
            && !matches!(relaxed, Relaxed::Nothing)
            && !operator.ranks().any(has_blocks)?
        {
            operator = numeric(&operator).by_host(&operator, Arc::new(upwinding::stabilised))?;
        }
        let (scaling, depth) = (numeric(&operator).diagonal_scaling(&operator)?, self.fine.depth);
        let mut next = Fine::new(operator, scaling, depth + 1, Arc::clone(&self.plan.settings));
        next.symmetric = self.fine.symmetric && stage.coarsening.keeps_symmetry();
        let finer = std::mem::replace(&mut self.fine, next);
        let smoothing = stage.smoothing_at(depth);
        let smooth = move || smoothing.level(finer, Some(transfer), relaxed);
        // The factorisation is serial, so the other threads prepare the smoother meanwhile.
        let (factorised, level) =
            match self.fine.operator.ranks().is_alone() && self.may_factorise()? {
                true => parallel::join(|| Some(direct::by_factors(&self.fine)), smooth),
                false => (None, smooth()),
            };
        self.levels.push(Level { coarsening: Some(stage.method), ..level? });
        self.factorised = factorised.transpose()?;
        Ok(())
    }
}

fn stage_of<'s, 'a>(space: &Space, stages: &'s [Stage<'a>]) -> &'s Stage<'a> {
    stages.iter().find(|stage| stage.method == space.method).expect("the plan has the method")
}
