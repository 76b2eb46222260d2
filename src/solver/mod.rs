//! The public solver: here how it is made, in `solving` how it solves, in `remedies` what it does
//! when that fails, and in `reuse` how it follows a matrix that changes.

mod built;
mod distributed;
mod engine;
mod machine;
mod remedies;
mod reuse;
mod solving;
mod source;
mod summary;

use std::fmt;
use std::path::Path;
use std::time::Instant;

use self::built::{Built, Site};
#[cfg(feature = "cli")]
pub(crate) use self::distributed::check_for_ranks;
use self::engine::Engine;
pub(crate) use self::machine::Machine;
pub use self::reuse::Reuse;
pub use self::solving::SolveOptions;
pub(crate) use self::source::Input;
use crate::matrix::Hints;
use crate::setup::{Problem, Saved, System};
use crate::{Config, CsrMatrix, Elements, Error, Operator, Ranks, Result, Summary};

/// A multigrid solver for one matrix. Build it once, then solve with as many right-hand sides as
/// you like. Printing it shows its level table.
///
/// Separate solvers share nothing, and may work on separate threads at once.
pub struct Solver {
    /// `None` only after an upload has failed between two hierarchies.
    engine: Option<Box<dyn Engine>>,
    built: Built,
    machine: Machine,
    config: Config,
    hints: Hints,
}

/// A solver before its first hierarchy.
pub(crate) struct Start {
    time: Instant,
    machine: Machine,
    config: Config,
}

impl Start {
    /// A missing device is reported here, before the setup, which may take long.
    pub fn new(config: &Config, ranks: &Ranks) -> Result<Self> {
        let time = Instant::now();
        config.check()?;
        let config = Config { interrupt: config.interrupt.unshared(), ..config.clone() };
        Ok(Self { time, machine: Machine::new(&config, ranks)?, config })
    }

    /// Sets up, or takes the setup from `file`. `input` is called on the solver's threads.
    pub fn finish(
        self,
        input: impl FnOnce(Option<&Saved>) -> Result<(Input, Hints)> + Send,
        file: Option<&Path>,
    ) -> Result<Solver> {
        let (Self { time, mut machine, mut config }, mut engine) = (self, None);
        let (threads, interrupt) = (machine.threads.clone(), config.interrupt.clone());
        let (mut built, hints) = interrupt.watch(&threads, &machine.ranks.clone(), || {
            let saved = file.map(Saved::read).transpose()?;
            let (Input { matrix, nonzeros, callback }, hints) = input(saved.as_ref())?;
            let system = System { matrix, hints: &hints, callback };
            let problem = match saved {
                Some(saved) => {
                    let own = config.clone();
                    config = own.clone().or(&saved.config);
                    config.check()?;
                    Problem::loaded(system, saved, [&own, &config])?
                }
                None => Problem::new(system, &config)?,
            };
            let mut site = Site { machine: &mut machine, engine: &mut engine };
            site.build(&problem, nonzeros).map(|built| (built, hints))
        })?;
        built.summary.setup_seconds = time.elapsed().as_secs_f64();
        Ok(Solver { engine, built, machine, config, hints })
    }
}

impl Solver {
    /// Builds the hierarchy on the CPU and uploads it to the backend.
    ///
    /// # Errors
    ///
    /// If the elements do not fit the matrix, a diagonal block is singular, a parameter is out of
    /// range, the backend that was asked for cannot be used, or the solver does not fit in memory.
    pub fn new(matrix: &CsrMatrix, elements: &Elements, config: &Config) -> Result<Self> {
        Self::from_csr(matrix, elements, config, None)
    }

    /// The same from a setup that [`Solver::save`] has written, on either backend. The parameters
    /// that shaped the hierarchy come from the file, where `config` does not set them, and so do
    /// the blocks under [`Elements::detect`].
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
    /// Setup finds the entries from some products for each unknown of an element, and holds them on
    /// the host until it ends. The method is αSA, unless you name another.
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
        let start = Start::new(&source::for_operator(config, operator)?, Ranks::alone())?;
        let (blocks, hints) = elements.resolve(operator.rows, None, Ranks::alone())?;
        let input = Input::probed(operator, &blocks, &hints, &start.machine, &start.config)?;
        start.finish(|_| Ok((input, hints)), None)
    }

    fn from_csr(
        matrix: &CsrMatrix,
        elements: &Elements,
        config: &Config,
        file: Option<&Path>,
    ) -> Result<Self> {
        let input = |saved: Option<&Saved>| {
            let known = saved.map(|own| &own.blocks);
            CsrMatrix::check_square(matrix.shape())?;
            let (blocks, hints) =
                elements.resolve(matrix.rows(), Some((matrix, known)), Ranks::alone())?;
            Ok((Input::stored(matrix, &blocks, &hints), hints))
        };
        let mut solver = Start::new(config, Ranks::alone())?.finish(input, file)?;
        solver.built.summary.blocks_detected = elements.is_detected() && file.is_none();
        Ok(solver)
    }

    /// The number of rows of the matrix; on several ranks, of those of this one.
    pub fn rows(&self) -> usize {
        self.built.source.blocks().unknowns()
    }

    /// Those that share the solver.
    pub fn ranks(&self) -> &Ranks {
        &self.machine.ranks
    }

    /// What setup built.
    pub fn summary(&self) -> &Summary {
        &self.built.summary
    }

    #[cfg(feature = "cli")]
    pub(crate) fn summary_mut(&mut self) -> &mut Summary {
        &mut self.built.summary
    }

    /// For each level from the first coarse one on, the aggregate that holds each element. The list
    /// ends at the first level that is not made of whole elements. Under
    /// [`Method::Vertex`](crate::Method::Vertex), an element counts to one of its vertices. Each of
    /// several ranks numbers its own, and the list ends where a level moves between them.
    pub fn aggregates(&self) -> Vec<Vec<u32>> {
        let all = &self.built.aggregates;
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

    /// That of the summary, after the engine has changed.
    fn memory_bytes(&mut self) -> Result<u64> {
        let own = self.engine()?.bytes();
        Ok(self.ranks().most(own as usize)? as u64)
    }

    /// One call of the user's. A device that fails on one of several ranks may leave them with
    /// different hierarchies, so all then drop theirs.
    fn together<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let outcome = self.ranks().clone().together(|| work(self));
        if !self.ranks().is_alone() && matches!(outcome, Err(Error::Resource(_))) {
            self.engine = None;
        }
        outcome
    }

    fn engine(&mut self) -> Result<&mut Box<dyn Engine>> {
        let lost =
            "the hierarchy was lost in an earlier failure; update the solver or build another";
        self.engine.as_mut().ok_or_else(|| Error::Resource(lost.into()))
    }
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
