//! `dgmg solve`.

use std::path::PathBuf;
use std::process::ExitCode;

use dgmg::io::{self, VectorFile};
use dgmg::{Config, Elements, Report, Solver, Summary};
use serde::Serialize;

use crate::progress::StatusLine;
use crate::{NOT_CONVERGED, print};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Arguments {
    /// The matrix A, as Matrix Market or SciPy .npz
    matrix: PathBuf,
    /// The right-hand side b, as .npy, Matrix Market or text (default: all ones)
    #[arg(long, value_name = "FILE")]
    rhs: Option<PathBuf>,
    /// The initial guess (default: zero)
    #[arg(long, value_name = "FILE")]
    x0: Option<PathBuf>,
    /// Write the solution, as .npy, .mtx or .txt
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The number of unknowns in every element (default: detected from the pattern)
    #[arg(long, value_name = "N", conflicts_with = "blocks")]
    block_size: Option<usize>,
    /// The number of unknowns of each element, in order
    #[arg(long, value_name = "FILE")]
    blocks: Option<PathBuf>,
    /// The element graph, as an adjacency matrix or pairs of elements (default: from the matrix)
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// Take the parameters that no flag sets from this file
    #[arg(long, value_name = "FILE.toml")]
    config: Option<PathBuf>,
    /// Print one JSON object and nothing else
    #[arg(long)]
    json: bool,
    /// Print every step and iteration on standard error
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    parameters: Config,
}

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    report: &'a Report,
    #[serde(flatten)]
    summary: &'a Summary,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let status = StatusLine::start(arguments.verbose);
    // Whatever can be refused is refused before the setup.
    let output = arguments.output.as_ref().map(VectorFile::new).transpose()?;
    let from_file = arguments.config.as_ref().map(io::read_config).transpose()?;
    let config = arguments.parameters.clone().or(&from_file.unwrap_or_default());
    let elements = arguments.elements()?;
    log::info!("reading {}", arguments.matrix.display());
    let matrix = io::read_matrix(&arguments.matrix)?;
    let b = vector(&arguments.rhs, matrix.rows(), 1.0)?;
    let mut x = vector(&arguments.x0, matrix.rows(), 0.0)?;

    log::info!("setting up");
    let mut solver = Solver::new(&matrix, &elements, &config)?;
    drop(matrix);
    if !arguments.json {
        status.aside(|| print(&solver))?;
    }
    let report = solver.solve_observed(&b, &mut x, |progress| {
        log::info!("iteration {}: residual {:.2e}", progress.iteration, progress.relative_residual);
    })?;
    drop(status);

    output.map(|file| file.write(&x)).transpose()?;
    if arguments.json {
        print(serde_json::to_string(&Json { report: &report, summary: solver.summary() })?)?;
    } else {
        print(&report)?;
    }
    Ok(if report.converged { ExitCode::SUCCESS } else { ExitCode::from(NOT_CONVERGED) })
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

fn vector(path: &Option<PathBuf>, rows: usize, default: f64) -> dgmg::Result<Vec<f64>> {
    let Some(path) = path else { return Ok(vec![default; rows]) };
    let vector = io::read_vector(path)?;
    if vector.len() != rows {
        let (path, length) = (path.display(), vector.len());
        return Err(dgmg::Error::Input(format!(
            "{path}: the vector has {length} entries, but the matrix has {rows} rows"
        )));
    }
    Ok(vector)
}
