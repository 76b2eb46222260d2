//! A solver over several ranks.

use std::sync::Arc;
use std::time::Instant;

use super::placement::Adopter;
use super::{Machine, Reuse, Solver};
use crate::backend::cuda::Cuda;
use crate::error::require;
use crate::matrix::{Hints, Partition, System};
use crate::setup::plan::check_for_ranks;
use crate::{Backend, Config, DistributedMatrix, Elements, Ranks, Result, ranks};

impl Solver {
    /// Builds one solver for the rows of all ranks. Each gives its own `elements`, numbered from 0,
    /// and from then on its own rows of every vector. The parameters must be the same on all, but
    /// for those of the machine.
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`], on any rank; and if a method or a smoother is named that runs on one
    /// rank only.
    pub fn distributed(
        matrix: &DistributedMatrix,
        elements: &Elements,
        config: &Config,
    ) -> Result<Self> {
        let (start, config) = (Instant::now(), &matrix.own.completed(config));
        if matrix.ranks().is_alone() {
            // A communicator of one process may still be one of several on its node.
            let is_free = config.context.is_none() && config.backend != Some(Backend::Cpu);
            let by_launcher =
                || Cuda::number_for(ranks::number_on_node().filter(|_| is_free)?).ok();
            let config = Config { device: config.device.or_else(by_launcher), ..config.clone() };
            return Self::from_device(&matrix.own, elements, &config);
        }
        let ranks = &matrix.ranks().duplicate();
        let mut solver = ranks.together(|| {
            ranks.require_same("the parameters", config.of_all_ranks())?;
            check_for_ranks(config)?;
            let machine = Machine::new(config, ranks)?;
            let adopter = machine.adopter(config)?;
            let resolve = |_: Option<&_>| {
                let (blocks, hints) =
                    elements.resolve(matrix.rows(), || matrix.own.detect_blocks(), ranks)?;
                system(matrix, (ranks, &adopter), &blocks, hints)
            };
            Self::on((machine, start), config, resolve, None)
        })?;
        solver.installed.summary.blocks_detected = elements.is_detected();
        Ok(solver)
    }

    /// [`Solver::update`] for a solver over ranks. Each keeps its rows.
    ///
    /// # Errors
    ///
    /// As for [`Solver::update`], on any rank; and if the matrix is on other ranks.
    pub fn update_distributed(&mut self, matrix: &DistributedMatrix, reuse: Reuse) -> Result<()> {
        if self.ranks().is_alone() && matrix.ranks().is_alone() {
            return match matrix.own.given() {
                Some(_) => self.update_from_device(&matrix.own, reuse),
                None => self.update(&matrix.own.download()?, reuse),
            };
        }
        self.update_with((matrix.rows(), matrix.rows()), reuse, |solver| {
            let [given, ranks] = [matrix.ranks(), solver.ranks()];
            require!(
                (given.rank(), given.size()) == (ranks.rank(), ranks.size()),
                "the new matrix is on other ranks than the solver"
            );
            let earlier = &solver.installed.system;
            system(
                matrix,
                (ranks, &solver.machine.adopter(&solver.config)?),
                earlier.blocks(),
                earlier.hints.clone(),
            )
        })
    }
}

fn system(
    matrix: &DistributedMatrix,
    (ranks, adopter): (&Ranks, &Adopter),
    blocks: &Arc<Partition>,
    hints: Arc<Hints>,
) -> Result<System> {
    let off_diagonal = matrix.off_diagonal(ranks, blocks, hints.grouping.as_ref())?;
    let mut system = adopter.system(&matrix.own, blocks, hints)?;
    (system.matrix.off_diagonal, system.nonzeros) = (Some(off_diagonal), matrix.nonzeros());
    Ok(system)
}
