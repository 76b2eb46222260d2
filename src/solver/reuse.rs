//! Keeping the work of a setup: for new values of the matrix, and in a file.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::{Installed, Machine, Solver};
use crate::backend::cuda::Journal;
use crate::error::require;
use crate::io::OutputFile;
use crate::matrix::{Matrix, System};
use crate::setup::analysis::{Analysis, is_symmetric, null_space};
use crate::setup::plan::{self, Choice, Plan};
use crate::setup::{Builder, saved};
use crate::{CsrMatrix, DeviceMatrix, Error, Krylov, Operator, Result, Smoother, memory};

const KEPT_PRECONDITIONER: &str = "the preconditioner is that of earlier values";
const KEPT_SPACES: &str = "the coarse spaces are those of earlier values";

/// What an [update](Solver::update) keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reuse {
    /// The whole preconditioner. Only the Krylov method sees the new values.
    Preconditioner,
    /// The functions of the coarse levels. Their operators and all smoothers are computed again.
    CoarseSpaces,
    /// Nothing but the parameters, the elements and the device.
    Nothing,
}

impl Solver {
    /// Takes new values of the matrix, as in a step of Newton's method or of time. The elements
    /// stay the same; entries may appear and vanish.
    ///
    /// Where less can be kept than `reuse` says, a note in the summary tells.
    /// [`setup_seconds`](crate::Summary::setup_seconds) is then the time of this call.
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`], and if the size differs. The solver is then as it was, unless the
    /// upload has failed; another update mends that.
    pub fn update(&mut self, matrix: &CsrMatrix, reuse: Reuse) -> Result<()> {
        self.update_with(matrix.shape(), reuse, |solver| {
            solver.require_alone()?;
            let conform = |journal: &Journal| journal.conformed_from_host(matrix);
            Ok(solver
                .conformed(reuse, matrix.nonzeros(), conform)?
                .unwrap_or_else(|| solver.stored(matrix)))
        })
    }

    /// [`Solver::update`] with a matrix on a GPU. If its entries lie within the blocks of the last
    /// setup, then under the first two kinds of `reuse` next to nothing crosses the bus.
    ///
    /// # Errors
    ///
    /// As for [`Solver::update`].
    pub fn update_from_device(&mut self, matrix: &DeviceMatrix, reuse: Reuse) -> Result<()> {
        self.update_with((matrix.rows(), matrix.rows()), reuse, |solver| {
            solver.require_alone()?;
            let earlier = &solver.installed.system;
            if let Some(given) = matrix.given()
                && let Some(system) =
                    solver.conformed(reuse, given.nonzeros(), |journal| journal.conformed(given))?
            {
                return Ok(system);
            }
            solver.machine.adopter(&solver.config)?.system(
                matrix,
                earlier.blocks(),
                earlier.hints.clone(),
            )
        })
    }

    fn require_alone(&self) -> Result<()> {
        require!(
            self.ranks().is_alone(),
            "the solver is on several ranks, and the new matrix is not"
        );
        Ok(())
    }

    /// The system of new values on the host.
    fn stored(&self, matrix: &CsrMatrix) -> System {
        let earlier = &self.installed.system;
        System::stored(matrix, earlier.blocks(), earlier.hints.clone())
    }

    /// The system of new values in the structure that the device has, if they can be put into that.
    fn conformed(
        &self,
        reuse: Reuse,
        nonzeros: usize,
        conform: impl FnOnce(&Journal) -> Result<Option<Matrix>>,
    ) -> Result<Option<System>> {
        let (Machine { replay, gpu, .. }, hints) = (&self.machine, &self.installed.system.hints);
        let budget = self
            .machine
            .budget(&self.config)?
            .filter(|_| reuse != Reuse::Nothing && hints.grouping.is_none());
        let (Some(replay), Some(gpu), Some(budget)) = (replay, gpu, budget) else {
            return Ok(None);
        };
        match gpu.within(budget.bytes, || conform(&replay.journal)) {
            (_, true) => Ok(None),
            (matrix, _) => {
                Ok(matrix?.map(|matrix| System::placed(matrix, nonzeros, hints.clone())))
            }
        }
    }

    /// Updates to a stored matrix of this `shape`, which `system` converts on the solver's threads.
    pub(super) fn update_with(
        &mut self,
        shape: (usize, usize),
        reuse: Reuse,
        system: impl FnOnce(&Self) -> Result<System> + Send,
    ) -> Result<()> {
        let start = Instant::now();
        self.together(|solver| {
            require!(
                solver.installed.system.callback.is_none(),
                "the solver was built on an operator, and cannot be updated with a stored matrix"
            );
            solver.check_shape(shape)?;
            solver.ranks().require_same("what an update keeps", reuse)?;
            solver.on_threads(|solver| {
                memory::guarded(solver.installed.system.nonzeros, || {
                    solver.renew(system(solver)?, reuse)
                })
            })?;
            solver.count_memory()
        })?;
        self.installed.summary.setup_seconds = start.elapsed().as_secs_f64();
        Ok(())
    }

    /// [`Solver::update`] for a solver [from an operator](Solver::from_operator), which may be
    /// given again. Keeping the preconditioner takes no product; its finest level uses the new one.
    ///
    /// # Errors
    ///
    /// As for [`Solver::update`] and [`Solver::from_operator`].
    pub fn update_operator(&mut self, operator: &Operator, reuse: Reuse) -> Result<()> {
        let start = Instant::now();
        let earlier = &self.installed.system;
        let Some(callback) = &earlier.callback else {
            let cause =
                "the solver was built on a stored matrix, and cannot be updated with an operator";
            return self.ranks().agree(Err(Error::Input(cause.into())));
        };
        self.check_shape((operator.rows, operator.rows))?;
        require!(
            operator.backend() == self.summary().backend,
            "the new operator must take host or device arrays as the old one did"
        );
        if reuse == Reuse::Preconditioner && self.machine.engine.is_some() {
            callback.replace(operator);
            self.machine.engine()?.forget_found();
            if self.installed.summary.levels[0].smoother == Some(Smoother::Chebyshev) {
                self.machine.engine()?.make_room_for_growth();
            }
        } else {
            let elements = (earlier.blocks().clone(), earlier.hints.clone());
            self.machine
                .probing(operator, elements, &self.config)?
                .run(|system| self.renew(system, reuse))?;
        }
        self.installed.summary.setup_seconds = start.elapsed().as_secs_f64();
        Ok(())
    }

    /// Writes the setup for the present matrix, for [`Solver::load`] in this release or any later
    /// one. The file appears whole or not at all.
    ///
    /// The solver holds no host copy of its coarse operators, so this forms them again.
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or the solver was built on an operator or on several ranks.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let Installed { system, spaces, fallbacks, .. } = &self.installed;
        require!(
            system.callback.is_none(),
            "the setup of an operator cannot be saved: there is no matrix to know it by"
        );
        require!(self.ranks().is_alone(), "a setup on several ranks cannot be saved");
        let (file, settled) = (OutputFile::new(path.as_ref())?, &fallbacks.config(0, &self.config));
        // The user's coarse operators do not follow from their spaces.
        let has_given_operators = system.hints.levels.iter().any(|level| level.operator.is_some());
        let (kept, config) = (spaces.as_ref().filter(|_| !has_given_operators), &self.config);
        let write = || {
            let system = &system.on_host()?;
            let allowed =
                plan::preconditioning(fallbacks.candidates[0].method, settled, &system.hints);
            let analysis = Analysis::of(
                system,
                allowed,
                plan::compresses(fallbacks.candidates[0].method, false),
            )?;
            let kept = kept.filter(|kept| kept.suit(&analysis.matrix.pattern.rows));
            let choice = Choice::new(&analysis, settled, kept)?;
            let plan =
                Plan::new(&analysis, (&choice, fallbacks.candidates[0]), settled, false, None)?;
            let (hierarchy, spaces) = Builder::new(&analysis, plan)?.build()?;
            file.write(|file| saved::write(file, &hierarchy, &spaces, config))
        };
        config
            .interrupt
            .watch(&self.machine.threads, self.ranks(), || memory::guarded(system.nonzeros, write))
    }

    fn check_shape(&self, (rows, columns): (usize, usize)) -> Result<()> {
        let size = self.rows();
        require!(
            (rows, columns) == (size, size),
            "the new matrix is {rows} x {columns}, but the solver's is {size} x {size}"
        );
        Ok(())
    }

    fn renew(&mut self, mut system: System, reuse: Reuse) -> Result<()> {
        let mut notes = Vec::new();
        if reuse == Reuse::Preconditioner && self.machine.engine.is_some() {
            if self.keep_preconditioner(&system)? {
                return Ok(());
            }
            notes.push("the preconditioner was not kept: the matrix is no longer symmetric".into());
        }
        if reuse == Reuse::CoarseSpaces && self.replay(&system)? {
            let summary = &mut self.installed.summary;
            summary.levels[0].nonzeros = system.nonzeros;
            summary.notes.retain(|note| note != KEPT_PRECONDITIONER && note != KEPT_SPACES);
            summary.notes.push(KEPT_SPACES.into());
            return Ok(());
        }
        // The user's coarse operators belong to the old values.
        if system.hints.levels.iter().any(|level| level.operator.is_some()) {
            let levels = &mut Arc::make_mut(&mut system.hints).levels;
            levels.iter_mut().for_each(|level| level.operator = None);
        }
        let Installed { spaces, summary, .. } = &self.installed;
        let kept = spaces.as_ref().filter(|_| reuse != Reuse::Nothing);
        if kept.is_some() {
            notes.push(KEPT_SPACES.into());
        } else if reuse != Reuse::Nothing && summary.levels.len() > 1 {
            notes.push("all was built anew: nair has no spaces that could be kept".into());
        }
        let mut installed = self.machine.install(&system, &self.config, (kept, None))?;
        installed.summary.notes.extend(notes);
        installed.summary.blocks_detected = summary.blocks_detected;
        self.installed = installed;
        Ok(())
    }

    /// Swaps only the matrix. Returns `false` if CG is in use and the new one is not symmetric.
    fn keep_preconditioner(&mut self, system: &System) -> Result<bool> {
        let matrix = system.matrix.clone();
        let symmetric = is_symmetric(&matrix, None)?;
        if !symmetric && self.summary().krylov == Krylov::Cg {
            return Ok(false);
        }
        let has_panels = self.installed.system.matrix.columns.is_none();
        let matrix = if has_panels { matrix.densified() } else { matrix };
        null_space::checked(&system.hints.null_space, &matrix)?;
        self.machine.engine()?.replace_matrix(&matrix, symmetric, &self.config)?;
        let (bytes, nonzeros) = (self.memory_bytes()?, self.ranks().total(system.nonzeros)?);
        let summary = &mut self.installed.summary;
        (summary.symmetric, summary.memory_bytes) = (symmetric, bytes);
        summary.levels[0].nonzeros = nonzeros;
        if !summary.notes.iter().any(|note| note == KEPT_PRECONDITIONER) {
            summary.notes.push(KEPT_PRECONDITIONER.into());
        }
        // A stall now tells of the preconditioner's age, and not of its method.
        self.installed.fallbacks.candidates.truncate(1);
        self.installed.system = System { matrix, ..system.clone() };
        Ok(true)
    }
}
