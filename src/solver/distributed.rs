//! A solver over several ranks.

use std::sync::Arc;

use super::source::Input;
use super::{Reuse, Solver, Start};
use crate::error::require;
use crate::matrix::{Hints, Partition};
use crate::{Config, DistributedMatrix, Elements, Method, Ranks, Result, Smoother};

impl Solver {
    /// Builds one solver for the rows of all ranks. Each gives its own `elements`, numbered from 0, and
    /// from then on its own rows of every vector. The parameters must be the same on all, but for
    /// those of the machine.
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
        if matrix.ranks().is_alone() {
            return Self::new(&matrix.own, elements, config);
        }
        let ranks = &matrix.ranks().duplicate();
        let mut solver = ranks.together(|| {
            ranks.require_same("the parameters", config.of_all_ranks())?;
            let input = |_: Option<&_>| {
                let (blocks, hints) =
                    elements.resolve(matrix.rows(), Some((&matrix.own, None)), ranks)?;
                Ok((input(matrix, ranks, &blocks, &hints)?, hints))
            };
            check_for_ranks(config)?;
            Start::new(config, ranks)?.finish(input, None)
        })?;
        solver.built.summary.blocks_detected = elements.is_detected();
        Ok(solver)
    }

    /// [`Solver::update`] for a solver over ranks. Each keeps its rows.
    ///
    /// # Errors
    ///
    /// As for [`Solver::update`], on any rank; and if the matrix is on other ranks.
    pub fn update_distributed(&mut self, matrix: &DistributedMatrix, reuse: Reuse) -> Result<()> {
        if self.ranks().is_alone() && matrix.ranks().is_alone() {
            return self.update(&matrix.own, reuse);
        }
        self.update_with(matrix.own.shape(), reuse, |own| {
            let [given, ranks] = [matrix.ranks(), own.ranks()];
            require!(
                (given.rank(), given.size()) == (ranks.rank(), ranks.size()),
                "the new matrix is on other ranks than the solver"
            );
            input(matrix, ranks, own.built.source.blocks(), &own.hints)
        })
    }
}

fn input(
    matrix: &DistributedMatrix,
    ranks: &Ranks,
    blocks: &Arc<Partition>,
    hints: &Hints,
) -> Result<Input> {
    let border = matrix.border(ranks, blocks, hints.grouping.as_ref())?;
    let own = Input::stored(&matrix.own, blocks, hints);
    Ok(Input { matrix: own.matrix.with_border(Some(border)), nonzeros: matrix.nonzeros(), ..own })
}

/// Refuses what runs on one rank only.
pub(crate) fn check_for_ranks(config: &Config) -> Result<()> {
    use Method::{Asa, Auto, BlockJacobi, GaussSeidel, Vertex};
    let method = config.method.unwrap_or(Auto);
    require!(
        matches!(method, Auto | Asa | Vertex | GaussSeidel | BlockJacobi),
        "the method {method} runs on one rank only; on several, take auto, vertex, asa, gauss-seidel or block-jacobi"
    );
    let method = config.coarse_method.unwrap_or(Auto);
    require!(
        matches!(method, Auto | Asa),
        "the coarse-method {method} runs on one rank only; on several, take auto or asa"
    );
    let smoother = config.smoother.unwrap_or(Smoother::Jacobi);
    require!(
        matches!(smoother, Smoother::Jacobi | Smoother::Chebyshev | Smoother::GaussSeidel),
        "the smoother {smoother} runs on one rank only; on several, take gauss-seidel, jacobi or chebyshev"
    );
    Ok(())
}
