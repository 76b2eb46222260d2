//! The public solver: here how it is made, in `solving` how it solves, in `fallbacks` what it does
//! when that fails, and in `reuse` how it follows a matrix that changes.

mod distributed;
mod engine;
mod fallbacks;
mod install;
mod machine;
mod placement;
mod probing;
mod replay;
mod reuse;
mod solving;
mod summary;

use std::fmt;
use std::path::Path;
use std::time::Instant;

use self::install::Installed;
pub(crate) use self::machine::Machine;
pub use self::reuse::Reuse;
pub use self::solving::SolveOptions;
use crate::error::require;
use crate::matrix::{System, detect_blocks};
use crate::setup::plan;
use crate::setup::saved::Saved;
use crate::{
    Config, CsrMatrix, DeviceMatrix, Elements, Error, Operator, Ranks, Result, Summary, memory,
};

/// A multigrid solver for one matrix. Build it once, then solve with as many right-hand sides as
/// you like. Printing it shows its level table.
///
/// Separate solvers share nothing, and may work on separate threads at once.
pub struct Solver {
    machine: Machine,
    installed: Installed,
    config: Config,
}

impl Solver {
    /// Builds the hierarchy. A GPU gets the matrix once, and computes the levels of the default methods
    /// itself.
    ///
    /// # Errors
    ///
    /// If the elements do not fit the matrix, a diagonal block is singular, a parameter is out of
    /// range, the backend that was asked for cannot be used, or the solver does not fit in memory.
    pub fn new(matrix: &CsrMatrix, elements: &Elements, config: &Config) -> Result<Self> {
        Self::from_csr(matrix, elements, config, None)
    }

    /// Builds a solver for a matrix on a GPU, which is also the solver's unless `config` names another.
    /// The matrix stays there, and the host gets its pattern of blocks and a sample. Where a method needs
    /// more, a note in the summary tells.
    ///
    /// Give the sizes of the elements: to detect them, the host must get all column indices.
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`].
    pub fn from_device(
        matrix: &DeviceMatrix,
        elements: &Elements,
        config: &Config,
    ) -> Result<Self> {
        let (start, config) = (Instant::now(), &matrix.completed(config));
        let machine = Machine::new(config, Ranks::alone())?;
        let adopter = machine.adopter(config)?;
        let system = |_: Option<&Saved>| {
            let (blocks, hints) =
                elements.resolve(matrix.rows(), || matrix.detect_blocks(), Ranks::alone())?;
            adopter.system(matrix, &blocks, hints)
        };
        let mut solver = Self::on((machine, start), config, system, None)?;
        solver.installed.summary.blocks_detected = elements.is_detected();
        Ok(solver)
    }

    /// Builds a solver from a setup that [`Solver::save`] has written, on either backend. The
    /// parameters that shaped the hierarchy come from the file, where `config` does not set them,
    /// and so do the blocks under [`Elements::detect`].
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`]; and if the file is damaged, or for another matrix or method.
    pub fn load(
        path: impl AsRef<Path>,
        matrix: &CsrMatrix,
        elements: &Elements,
        config: &Config,
    ) -> Result<Self> {
        Self::from_csr(matrix, elements, config, Some(path.as_ref()))
    }

    /// Builds a solver for a matrix that is only applied. `elements` must give the block sizes, and
    /// as [their graph](Elements::graph) every pair of elements that the operator couples.
    ///
    /// Setup takes some products for each unknown of an element. Of a symmetric operator in a known basis it
    /// keeps only the diagonal blocks and a small coarse level; any other matrix exists on the host until
    /// setup ends.
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`]; and if the operator fails or does not fit the graph, or a parameter
    /// needs a stored matrix.
    pub fn from_operator(
        operator: &Operator,
        elements: &Elements,
        config: &Config,
    ) -> Result<Self> {
        let (start, config) = (Instant::now(), &plan::for_operator(config, operator.backend())?);
        let mut machine = Machine::new(config, Ranks::alone())?;
        require!(
            elements.has_sizes(),
            "the blocks of an operator cannot be detected or mapped; give their sizes"
        );
        let elements =
            elements.resolve(operator.rows, || unreachable!("they are given"), Ranks::alone())?;
        let config = Config { interrupt: config.interrupt.unshared(), ..config.clone() };
        let probing = machine.probing(operator, elements, &config)?;
        let installed = probing.run(|system| machine.install(&system, &config, (None, None)))?;
        Self::finished((machine, start), installed, config)
    }

    fn from_csr(
        matrix: &CsrMatrix,
        elements: &Elements,
        config: &Config,
        file: Option<&Path>,
    ) -> Result<Self> {
        let system = |saved: Option<&Saved>| system_of(matrix, elements, saved);
        let mut solver = Self::create(Ranks::alone(), config, system, file)?;
        solver.installed.summary.blocks_detected = elements.is_detected() && file.is_none();
        Ok(solver)
    }

    /// Sets up, or takes the setup from `file`. `system` is called on the solver's threads.
    pub(crate) fn create(
        ranks: &Ranks,
        config: &Config,
        system: impl FnOnce(Option<&Saved>) -> Result<System> + Send,
        file: Option<&Path>,
    ) -> Result<Self> {
        let start = Instant::now();
        Self::on((Machine::new(config, ranks)?, start), config, system, file)
    }

    /// Does the work of [`Solver::create`] on a machine that was opened at the time `start`.
    fn on(
        (mut machine, start): (Machine, Instant),
        asked: &Config,
        system: impl FnOnce(Option<&Saved>) -> Result<System> + Send,
        file: Option<&Path>,
    ) -> Result<Self> {
        let (threads, interrupt) = (machine.threads.clone(), asked.interrupt.unshared());
        let mut config = Config { interrupt: interrupt.clone(), ..asked.clone() };
        let installed = interrupt.watch(&threads, &machine.ranks.clone(), || {
            let saved = file.map(Saved::read).transpose()?;
            let (system, mut kept) = (system(saved.as_ref())?, None);
            if let Some(saved) = &saved {
                config = config.clone().or(&saved.config);
                config.check()?;
                kept = saved.spaces(&system.matrix, asked)?;
            }
            machine.install(&system, &config, (kept, None))
        })?;
        Self::finished((machine, start), installed, config)
    }

    fn finished(
        (machine, start): (Machine, Instant),
        mut installed: Installed,
        config: Config,
    ) -> Result<Self> {
        installed.summary.setup_seconds = start.elapsed().as_secs_f64();
        let mut solver = Self { machine, installed, config };
        solver.count_memory().map(|()| solver)
    }

    /// The number of rows of the matrix; on several ranks, of those of this one.
    pub fn rows(&self) -> usize {
        self.installed.system.blocks().unknowns()
    }

    /// The ranks that share the solver.
    pub fn ranks(&self) -> &Ranks {
        &self.machine.ranks
    }

    /// What setup built.
    pub fn summary(&self) -> &Summary {
        &self.installed.summary
    }

    #[cfg(feature = "cli")]
    pub(crate) fn summary_mut(&mut self) -> &mut Summary {
        &mut self.installed.summary
    }

    /// For each level from the first coarse one on, the aggregate that holds each element. The list
    /// ends at the first level that is not made of whole elements. Under
    /// [`Method::Vertex`](crate::Method::Vertex), an element counts to one of its vertices. Each of
    /// several ranks numbers its own, and the list ends where a level moves between them.
    pub fn aggregates(&self) -> Vec<Vec<u32>> {
        let all = &self.installed.aggregates;
        let mut levels: Vec<Vec<u32>> = all.iter().take(1).cloned().collect();
        for (finer, parents) in all.iter().skip(1).enumerate() {
            levels.push(levels[finer].iter().map(|&block| parents[block as usize]).collect());
        }
        levels
    }

    /// Runs `work` on the solver's threads, where it can be interrupted.
    fn on_threads<R: Send>(&mut self, work: impl FnOnce(&mut Self) -> R + Send) -> R {
        let (threads, interrupt) = (self.machine.threads.clone(), self.config.interrupt.clone());
        interrupt.watch(&threads, &self.ranks().clone(), || work(self))
    }

    /// The most memory that any rank's engine holds, for the summary.
    fn memory_bytes(&mut self) -> Result<u64> {
        let bytes = self.machine.engine()?.bytes();
        Ok(self.ranks().most(bytes as usize)? as u64)
    }

    /// Notes what a GPU holds, now that setup has given back all that it needed only for itself.
    fn count_memory(&mut self) -> Result<()> {
        if self.ranks().any(self.machine.gpu.is_some())? {
            self.installed.summary.memory_bytes = self.memory_bytes()?;
        }
        Ok(())
    }

    /// Runs one call of the user's on all ranks. A device that fails on one of several may leave
    /// them with different hierarchies, so all then drop theirs.
    fn together<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let outcome = self.ranks().clone().together(|| work(self));
        if !self.ranks().is_alone() && matches!(outcome, Err(Error::Resource(_))) {
            self.machine.engine = None;
        }
        outcome
    }
}

fn system_of(matrix: &CsrMatrix, elements: &Elements, saved: Option<&Saved>) -> Result<System> {
    let known =
        saved.map(|saved| saved.blocks.clone()).filter(|known| known.unknowns() == matrix.rows());
    let detect = || Ok(known.unwrap_or_else(|| detect_blocks(matrix).into()));
    CsrMatrix::check_square(matrix.shape())?;
    memory::guarded(matrix.nonzeros(), || {
        let (blocks, hints) = elements.resolve(matrix.rows(), detect, Ranks::alone())?;
        Ok(System::stored(matrix, &blocks, hints))
    })
}

impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.summary().fmt(f)
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Solver").field("summary", self.summary()).finish_non_exhaustive()
    }
}
