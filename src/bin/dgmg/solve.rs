//! `dgmg solve`.

use std::path::PathBuf;
use std::process::ExitCode;

use dgmg::mpi_driver::MpiDriver;
use dgmg::{Elements, io};

use crate::run::{self, Run};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
#[group(skip)]
pub struct Arguments {
    #[command(flatten)]
    system: System,
    #[command(flatten)]
    pub run: run::Arguments,
}

// The files that describe the system.
#[derive(clap::Args)]
#[group(skip)]
struct System {
    /// The matrix A, as Matrix Market, SciPy .npz, PETSc binary, MATLAB .mat, hypre IJ, or lines of i j value
    matrix: PathBuf,
    /// What to do with a triangular matrix that may be half of a symmetric one
    #[arg(long)]
    triangle: Option<io::Triangle>,
    /// The right-hand side b, as .npy, Matrix Market, PETSc binary, MATLAB .mat, hypre IJ or text (default: all ones)
    #[arg(long, value_name = "FILE")]
    rhs: Option<PathBuf>,
    /// The number of unknowns in every element (default: detected from the pattern)
    #[arg(long, value_name = "N", conflicts_with = "blocks")]
    block_size: Option<usize>,
    /// The number of unknowns of each element, in order
    #[arg(long, value_name = "FILE")]
    blocks: Option<PathBuf>,
    /// The element of each unknown, from 0, where those of an element are not adjacent
    #[arg(long, value_name = "FILE", conflicts_with_all = ["blocks", "block_size"])]
    element_map: Option<PathBuf>,
    /// Vectors that a singular matrix maps to zero, as the columns of a table; x gets no part of
    /// them
    #[arg(long, value_name = "FILE")]
    null_space: Option<PathBuf>,
    /// The element graph, as an adjacency matrix or pairs of elements (default: from the matrix)
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// conforming: the continuous functions as the columns of a sparse matrix (default: from the
    /// matrix)
    #[arg(long, value_name = "FILE")]
    embedding: Option<PathBuf>,
    /// sa: the position of each unknown or element, for strength by distance
    #[arg(long, value_name = "FILE")]
    coordinates: Option<PathBuf>,
    /// sa and asa: vectors that the matrix nearly maps to zero, as the columns of a table
    #[arg(long, value_name = "FILE")]
    near_null: Option<PathBuf>,
    /// hyga: the prolongation from the next coarser level; repeat it for more levels
    #[arg(long, value_name = "FILE")]
    prolongation: Vec<PathBuf>,
    /// hyga: the operator of that level, likewise (default: the Galerkin product)
    #[arg(long, value_name = "FILE")]
    coarse_operator: Vec<PathBuf>,
}

pub fn run(arguments: Arguments, driver: &MpiDriver) -> anyhow::Result<ExitCode> {
    let (system, mut run) = (arguments.system, Run::start(arguments.run, driver)?);
    let matrix = run.matrix(&system.matrix, system.triangle)?;
    let elements = system.elements(run.is_complex())?;
    let b = run.vector(&system.rhs, matrix.rows(), 1.0)?;
    let mut x = run.initial_guess(matrix.rows())?;

    log::info!("setting up");
    let whole = driver.solver(matrix, &elements, &run.config, run.load_setup.as_deref());
    let mut whole = whole.map_err(|error| match error {
        dgmg::Error::Input(cause) if run.is_complex() => {
            dgmg::Error::Input(format!("in the real form, which has twice the unknowns: {cause}"))
        }
        other => other,
    })?;
    let report = run.solve(&mut whole, &b, &mut x)?;
    run.finish(&whole.solver, &report, ())
}

impl System {
    fn elements(&self, is_complex: bool) -> dgmg::Result<Elements> {
        let parts = 1 + usize::from(is_complex);
        let space = |path: &PathBuf| {
            if is_complex { io::complex::read_space(path) } else { io::read_vectors(path) }
        };
        let mut elements = match (self.block_size, &self.blocks, &self.element_map) {
            (Some(size), ..) => Elements::uniform(size.saturating_mul(parts)),
            (_, Some(path), _) => Elements::with_sizes(Vec::from_iter(
                io::read_block_sizes(path)?.into_iter().map(|size| parts * size),
            )),
            (.., Some(path)) => {
                let repeated = |element| std::iter::repeat_n(element, parts);
                Elements::from_map(Vec::from_iter(
                    io::read_element_map(path)?.into_iter().flat_map(repeated),
                ))
            }
            _ => Elements::detect(),
        };
        if let Some(path) = &self.null_space {
            elements = elements.null_space(space(path)?);
        }
        if let Some(path) = &self.graph {
            elements = elements.graph(io::read_graph(path)?);
        }
        if let Some(path) = &self.embedding {
            elements = elements.embedding(io::read_rectangular(path)?);
        }
        if let Some(path) = &self.coordinates {
            elements = elements.coordinates(io::read_vectors(path)?);
        }
        if let Some(path) = &self.near_null {
            elements = elements.near_null(space(path)?);
        }
        if let Some(path) = self.coarse_operator.get(self.prolongation.len()) {
            let path = path.display();
            return Err(dgmg::Error::Input(format!("{path}: this operator has no --prolongation")));
        }
        for (level, path) in self.prolongation.iter().enumerate() {
            let operator = self.coarse_operator.get(level).map(io::read_matrix).transpose()?;
            elements = elements.coarse_level(io::read_rectangular(path)?, operator);
        }
        Ok(elements)
    }
}
