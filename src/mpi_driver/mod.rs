//! The command under `mpirun`. Rank 0 does all that one process would, with the whole system; the
//! others wait for its orders, and take their share of each setup and solve. This is no part of the
//! library's interface.

mod scatter;

use std::ffi::OsString;
use std::path::Path;

use bytemuck::Pod;

use self::scatter::Scatter;
use crate::error::require;
use crate::matrix::{Jagged, Layout, System};
use crate::parallel::places;
use crate::ranks::Messages;
use crate::setup::plan::check_for_ranks;
use crate::{
    Config, CsrMatrix, DistributedMatrix, Elements, Progress, Ranks, Report, Result, Solver,
};

/// What launchers set to the number of processes: those of Open MPI, MPICH and Slurm.
const SIZES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// The orders by which rank 0 tells the others what comes next.
const STOP: usize = 0;
const SET_UP: usize = 1;
const SOLVE: usize = 2;
const TELL_AGGREGATES: usize = 3;

/// The processes that were launched together. When rank 0 drops it, the others end.
#[derive(Default)]
pub struct MpiDriver {
    ranks: Ranks,
    #[cfg(feature = "mpi")]
    _session: Option<crate::ranks::Session>,
}

/// A solver for the whole system, on rank 0.
pub struct WholeSolver<'a> {
    /// Its summary is that of all ranks.
    pub solver: Solver,
    driver: &'a MpiDriver,
    /// The user's elements and unknowns of each rank, if there are several.
    shares: Option<[Jagged<u32>; 2]>,
}

impl MpiDriver {
    /// Starts MPI if this is one of several processes.
    ///
    /// # Errors
    ///
    /// If MPI cannot be started.
    pub fn join() -> Result<Self> {
        let size = SIZES.iter().find_map(|name| std::env::var(name).ok()?.parse::<usize>().ok());
        match size {
            #[cfg(feature = "mpi")]
            Some(2..) => {
                let (session, ranks) = crate::ranks::Session::start()?;
                Ok(Self { ranks, _session: Some(session) })
            }
            #[cfg(not(feature = "mpi"))]
            Some(size @ 2..) => {
                eprintln!(
                    "warning: dgmg was built without the feature mpi, so each of the {size} processes works alone"
                );
                Ok(Self::default())
            }
            _ => Ok(Self::default()),
        }
    }

    /// Makes sure that all ranks were asked for the same solve, since only rank 0 reads any files.
    ///
    /// # Errors
    ///
    /// On all ranks, if their `arguments` differ, or name other files because their folders do.
    pub fn check_agreement(&self, arguments: &[OsString]) -> Result<()> {
        let file = |word: &OsString| std::fs::canonicalize(word).ok().filter(|path| path.is_file());
        let as_leader = |own: &[u8]| Ok(self.ranks.broadcast(0, own)? == own);
        self.ranks.together(|| {
            let mut agrees = as_leader(format!("{arguments:?}").as_bytes())?;
            for number in 0..self.ranks.most(arguments.len())? {
                // A rank may lack a file, as on a node that does not share the folder.
                let path = arguments.get(number).and_then(file);
                agrees &= as_leader(format!("{path:?}").as_bytes())? || path.is_none();
            }
            require!(
                !self.ranks.any(!agrees)?,
                "the {} ranks were given different arguments or files, but would solve only the system \
                 of rank 0; give --no-mpi to let each process solve its own",
                self.ranks.size()
            );
            Ok(())
        })
    }

    /// Whether this process reads, prints and writes.
    pub fn leads(&self) -> bool {
        self.ranks.rank() == 0
    }

    /// Follows the orders of rank 0 until it stops. Errors are dropped, since rank 0 reports them.
    pub fn follow(&self) {
        let mut solver = None;
        while let Ok(order @ SET_UP..) = self.order(STOP) {
            let _ = match (order, &mut solver) {
                (SOLVE, Some(solver)) => {
                    self.solve_share(solver, Default::default(), |_| {}).map(drop)
                }
                (TELL_AGGREGATES, Some(solver)) => self.aggregates(solver).map(drop),
                _ => self.set_up(Scatter::default()).map(|new| solver = Some(new)),
            };
        }
    }

    /// [`Solver::new`], or with a `saved` setup [`Solver::load`].
    ///
    /// # Errors
    ///
    /// As for those, and for [`Solver::distributed`].
    pub fn solver(
        &self,
        matrix: CsrMatrix,
        elements: &Elements,
        config: &Config,
        saved: Option<&Path>,
    ) -> Result<WholeSolver<'_>> {
        if self.ranks.is_alone() {
            let solver = match saved {
                Some(path) => Solver::load(path, &matrix, elements, config),
                None => Solver::new(&matrix, elements, config),
            };
            return Ok(WholeSolver { solver: solver?, driver: self, shares: None });
        }
        let (blocks, hints) = elements.resolve(
            matrix.rows(),
            || Ok(crate::matrix::detect_blocks(&matrix).into()),
            Ranks::alone(),
        )?;
        let system = System::stored(&matrix, &blocks, hints);
        drop(matrix);
        let mut whole = self.solver_of(system, config, saved)?;
        whole.solver.summary_mut().blocks_detected = elements.is_detected();
        Ok(whole)
    }

    /// Refuses at once what several ranks cannot do.
    ///
    /// # Errors
    ///
    /// If there are several ranks, and they cannot run the parameters or the setup `uses_file`.
    pub fn check(&self, config: &Config, uses_file: bool) -> Result<()> {
        if !self.ranks.is_alone() {
            require!(!uses_file, "a setup on several ranks cannot be saved or loaded");
            config.check()?;
            check_for_ranks(config)?;
        }
        Ok(())
    }

    pub(crate) fn solver_of(
        &self,
        system: System,
        config: &Config,
        saved: Option<&Path>,
    ) -> Result<WholeSolver<'_>> {
        if self.ranks.is_alone() {
            let solver = Solver::create(&self.ranks, config, |_| Ok(system), saved)?;
            return Ok(WholeSolver { solver, driver: self, shares: None });
        }
        let start = std::time::Instant::now();
        self.check(config, saved.is_some())?;
        let (scatter, shares) =
            Scatter::of(system.matrix, &system.hints, config, self.ranks.size())?;
        self.order(SET_UP)?;
        let mut solver = self.set_up(scatter)?;
        solver.summary_mut().setup_seconds = start.elapsed().as_secs_f64();
        Ok(WholeSolver { solver, driver: self, shares: Some(shares) })
    }

    /// Returns the order of rank 0 on all ranks. The others pass `STOP`, which adds nothing to it.
    fn order(&self, order: usize) -> Result<usize> {
        self.ranks.together(|| self.ranks.total(order))
    }

    fn deliver<T: Pod + Send>(&self, messages: Messages<T>) -> Result<Vec<T>> {
        Ok(self.ranks.together(|| self.ranks.send(messages))?.items)
    }

    fn set_up(&self, scatter: Scatter) -> Result<Solver> {
        let Scatter { config, sizes, starts, columns, values, faces, vectors, counts } = scatter;
        let config = Config::from_toml(&String::from_utf8_lossy(&self.deliver(config)?))?;
        let (starts, columns) = (self.deliver(starts)?, self.deliver(columns)?);
        let (values, layout) = (self.deliver(values)?, Layout::csr());
        let matrix =
            DistributedMatrix::from_arrays(&self.ranks, layout, &starts, &columns, &values)?;
        drop((starts, columns, values));

        let (mut elements, rows) = (Elements::with_sizes(self.deliver(sizes)?), matrix.rows());
        let (faces, vectors) = (self.deliver(faces)?, self.deliver(vectors)?);
        let [has_faces, near_null, null] = self.deliver(counts)?[0];
        if has_faces > 0 {
            elements = elements.graph(faces.into_iter().map(<(u32, u32)>::from).collect());
        }
        let vector = |number: usize| vectors[number * rows..][..rows].to_vec();
        let elements = elements.near_null((0..near_null).map(vector).collect());
        let elements = elements.null_space((near_null..near_null + null).map(vector).collect());
        Solver::distributed(&matrix, &elements, &config)
    }

    /// Returns all of the solution on rank 0, rank by rank.
    fn solve_share(
        &self,
        solver: &mut Solver,
        [b, x]: [Messages<f64>; 2],
        observer: impl FnMut(Progress) + Send,
    ) -> Result<(Report, Vec<f64>)> {
        let (b, mut x) = (self.deliver(b)?, self.deliver(x)?);
        let report = solver.solve_observed(&b, &mut x, observer)?;
        Ok((report, self.deliver(Messages::by_rank([x]))?))
    }

    /// Gathers the aggregates of each level on rank 0, rank by rank, and numbers them globally.
    fn aggregates(&self, solver: &Solver) -> Result<Vec<Vec<u32>>> {
        let of_level = |own: Vec<u32>| {
            let count = own.iter().max().map_or(0, |&last| last as usize + 1);
            let first = self.ranks.together(|| self.ranks.total_before(count))? as u32;
            self.deliver(Messages::by_rank([own.into_iter().map(|number| first + number)]))
        };
        solver.aggregates().into_iter().map(of_level).collect()
    }
}

impl Drop for MpiDriver {
    fn drop(&mut self) {
        if self.leads() {
            let _ = self.order(STOP);
        }
    }
}

impl WholeSolver<'_> {
    /// Does [`Solver::solve_observed`] on the whole system.
    ///
    /// # Errors
    ///
    /// As for [`Solver::solve_observed`].
    pub fn solve(
        &mut self,
        b: &[f64],
        x: &mut [f64],
        observer: impl FnMut(Progress) + Send,
    ) -> Result<Report> {
        let Some([_, unknowns]) = &self.shares else {
            return self.solver.solve_observed(b, x, observer);
        };
        let vectors = [b, x].map(|whole| {
            let parts = unknowns.iter().map(|rows| rows.iter().map(|&row| whole[row as usize]));
            Messages::by_rank(parts)
        });
        self.driver.order(SOLVE)?;
        let (report, solution) = self.driver.solve_share(&mut self.solver, vectors, observer)?;
        unknowns.items.iter().zip(solution).for_each(|(&row, entry)| x[row as usize] = entry);
        Ok(report)
    }

    /// Returns [`Solver::aggregates`] of the whole system, in the user's order of the elements.
    ///
    /// # Errors
    ///
    /// If another rank has failed.
    pub fn aggregates(&self) -> Result<Vec<Vec<u32>>> {
        let Some([elements, _]) = &self.shares else { return Ok(self.solver.aggregates()) };
        self.driver.order(TELL_AGGREGATES)?;
        let places = places(&elements.items);
        let in_order = |level: Vec<u32>| places.iter().map(|&at| level[at as usize]).collect();
        Ok(self.driver.aggregates(&self.solver)?.into_iter().map(in_order).collect())
    }
}
