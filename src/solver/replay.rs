//! An update on the device that is numeric alone: the steps of the setup run again, in place.

use super::{Installed, Solver};
use crate::Result;
use crate::backend::cuda::Journal;
use crate::matrix::{Matrix, Survey, System};
use crate::setup::analysis::{is_symmetric, null_space};
use crate::setup::plan::Fallbacks;
use crate::solve::WIDE;

/// The diagonal may move by this factor before the plan must look again at its precision and scale.
const DRIFT: f64 = 100.0;

/// The steps of a setup, with the facts that its plan was made on.
pub struct Replay {
    pub journal: Journal,
    survey: Survey,
    symmetric: bool,
    fallbacks: Fallbacks,
}

impl Replay {
    pub fn new(
        journal: Journal,
        Installed { system, summary, fallbacks, .. }: &Installed,
    ) -> Result<Self> {
        let survey = system.matrix.remote().expect("the steps start from it").survey()?;
        Ok(Self { journal, survey, symmetric: summary.symmetric, fallbacks: fallbacks.clone() })
    }

    /// Whether the same plan serves for a new `matrix`.
    fn serves(&self, matrix: &Matrix) -> Result<bool> {
        let Some(remote) = matrix.remote().filter(|_| self.journal.suits(matrix)) else {
            return Ok(false);
        };
        let (old, new) = (self.survey, remote.survey()?);
        let kinds = |of: Survey| {
            (
                of.has_zero,
                of.has_both_signs && self.symmetric,
                of.has_fixed_unknown && !self.symmetric,
            )
        };
        Ok(kinds(old) == kinds(new)
            && DRIFT * new.diagonal.0 >= old.diagonal.0
            && new.diagonal.1 <= DRIFT * old.diagonal.1
            && (old.contrast() > WIDE || new.contrast() <= WIDE)
            && is_symmetric(matrix, None)? == self.symmetric)
    }
}

impl Solver {
    /// Brings the whole hierarchy up to date with `system`, and says whether that could be done so.
    pub(super) fn replay(&mut self, system: &System) -> Result<bool> {
        let budget = self.machine.budget(&self.config)?.filter(|_| self.machine.engine.is_some());
        let (Some(replay), Some(gpu), Some(budget)) =
            (&self.machine.replay, &self.machine.gpu, budget)
        else {
            return Ok(false);
        };
        match gpu.within(budget.bytes, || replay.serves(&system.matrix)) {
            (Ok(true), _) => null_space::checked(&system.hints.null_space, &system.matrix)?,
            (Ok(false), _) | (_, true) => return Ok(false),
            (Err(cause), _) => return Err(cause),
        };
        let fallbacks = Fallbacks {
            keeps_gmres: self.installed.fallbacks.keeps_gmres,
            ..replay.fallbacks.clone()
        };
        let symmetric = replay.symmetric;
        let matrix = match gpu.within(budget.bytes, || replay.journal.replay(&system.matrix)) {
            (Ok(Some(matrix)), _) => matrix,
            (Ok(None), _) => return Ok(false),
            (Err(cause), is_too_small) => {
                (self.machine.engine, self.machine.replay) = (None, None);
                return if is_too_small { Ok(false) } else { Err(cause) };
            }
        };
        self.machine.engine()?.follow(&matrix, symmetric)?;
        self.installed.summary.symmetric = symmetric;
        (self.installed.system, self.installed.fallbacks) =
            (System { matrix, ..system.clone() }, fallbacks);
        Ok(true)
    }
}
