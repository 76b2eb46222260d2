//! `dgmg solve`.

use std::path::PathBuf;
use std::process::ExitCode;

use dgmg::{Elements, Solver, io};

use crate::run::{self, Run};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
#[group(skip)]
pub struct Arguments {
    /// The matrix A, as Matrix Market or SciPy .npz
    matrix: PathBuf,
    /// The right-hand side b, as .npy, Matrix Market or text (default: all ones)
    #[arg(long, value_name = "FILE")]
    rhs: Option<PathBuf>,
    /// The number of unknowns in every element (default: detected from the pattern)
    #[arg(long, value_name = "N", conflicts_with = "blocks")]
    block_size: Option<usize>,
    /// The number of unknowns of each element, in order
    #[arg(long, value_name = "FILE")]
    blocks: Option<PathBuf>,
    /// The element graph, as an adjacency matrix or pairs of elements (default: from the matrix)
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    #[command(flatten)]
    run: run::Arguments,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let elements = arguments.elements()?;
    let run = Run::start(arguments.run)?;
    log::info!("reading {}", arguments.matrix.display());
    let matrix = io::read_matrix(&arguments.matrix)?;
    let b = run::vector(&arguments.rhs, matrix.rows(), 1.0)?;
    let mut x = run.initial_guess(matrix.rows())?;

    log::info!("setting up");
    let mut solver = Solver::new(&matrix, &elements, &run.config)?;
    drop(matrix);
    let report = run.solve(&mut solver, &b, &mut x)?;
    run.finish(&solver, &report, ())
}

impl Arguments {
    fn elements(&self) -> dgmg::Result<Elements> {
        let elements = match (self.block_size, &self.blocks) {
            (Some(size), _) => Elements::uniform(size),
            (None, Some(path)) => Elements::with_sizes(io::read_block_sizes(path)?),
            (None, None) => Elements::detect(),
        };
        Ok(match &self.graph {
            Some(path) => elements.graph(io::read_graph(path)?),
            None => elements,
        })
    }
}
