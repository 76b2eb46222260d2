//! What `solve` and `model` share: the solver's options, the solve, and its outputs.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use dgmg::io::{self, OutputFile, VectorFile};
use dgmg::mpi_driver::{MpiDriver, WholeSolver};
use dgmg::{Config, CsrMatrix, Report, Solver, Summary};
use serde::Serialize;

use crate::progress::StatusLine;
use crate::{NOT_CONVERGED, plot, print};

#[derive(clap::Args)]
#[command(next_help_heading = "Files and output")]
pub struct Arguments {
    /// The initial guess (default: zero)
    #[arg(long, value_name = "FILE")]
    x0: Option<PathBuf>,
    /// Write the solution, as .npy, .mtx or .txt
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the convergence history
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Write the setup, for --load-setup on either backend
    #[arg(long, value_name = "FILE")]
    save_setup: Option<PathBuf>,
    /// Take the setup from this file, which must be for the same matrix
    #[arg(long, value_name = "FILE")]
    load_setup: Option<PathBuf>,
    /// Take the parameters that no flag sets from this file
    #[arg(long, value_name = "FILE.toml")]
    config: Option<PathBuf>,
    /// Print one JSON object and nothing else
    #[arg(long)]
    json: bool,
    /// Print every step and iteration on standard error
    #[arg(long, short)]
    verbose: bool,
    /// Under mpirun or srun, let each process solve a system of its own
    #[arg(long)]
    pub no_mpi: bool,
    #[command(flatten)]
    parameters: Config,
}

/// One run of the solver. Whatever can be refused is refused when this is made, before any work.
pub struct Run {
    pub config: Config,
    pub load_setup: Option<PathBuf>,
    /// Whether the system is the real form of a complex one, as which its vectors are read and written.
    is_complex: bool,
    save_setup: Option<PathBuf>,
    x0: Option<PathBuf>,
    output: Option<VectorFile>,
    plot: Option<OutputFile>,
    json: bool,
    status: StatusLine,
}

#[derive(Serialize)]
struct Json<'a, More> {
    #[serde(flatten)]
    report: &'a Report,
    #[serde(flatten)]
    summary: &'a Summary,
    #[serde(flatten)]
    more: More,
}

impl Run {
    pub fn start(arguments: Arguments, driver: &MpiDriver) -> dgmg::Result<Self> {
        let from_file = arguments.config.map(io::read_config).transpose()?;
        let config = arguments.parameters.or(&from_file.unwrap_or_default());
        driver.check(&config, arguments.save_setup.is_some() || arguments.load_setup.is_some())?;
        arguments.save_setup.as_ref().map(OutputFile::new).transpose()?;
        Ok(Self {
            load_setup: arguments.load_setup,
            save_setup: arguments.save_setup,
            config,
            is_complex: false,
            x0: arguments.x0,
            output: arguments.output.map(VectorFile::new).transpose()?,
            plot: output_file(arguments.plot, "svg")?,
            json: arguments.json,
            status: StatusLine::start(arguments.verbose),
        })
    }

    /// Prints text for a person to read, unless `--json` is given.
    pub fn say(&self, text: impl std::fmt::Display) -> anyhow::Result<()> {
        if self.json { Ok(()) } else { self.status.aside(|| print(text)) }
    }

    /// Reads the matrix, which decides whether the vectors are complex.
    pub fn matrix(
        &mut self,
        path: &Path,
        triangle: Option<io::Triangle>,
    ) -> dgmg::Result<CsrMatrix> {
        log::info!("reading {}", path.display());
        let (matrix, is_complex) =
            self.config.on_threads(|| io::complex::read_matrix(path, triangle))?;
        self.is_complex = is_complex;
        Ok(matrix)
    }

    pub fn is_complex(&self) -> bool {
        self.is_complex
    }

    pub fn initial_guess(&self, rows: usize) -> dgmg::Result<Vec<f64>> {
        self.vector(&self.x0, rows, 0.0)
    }

    /// Reads the vector in a file. Without a file, every entry is `default`.
    pub fn vector(
        &self,
        path: &Option<PathBuf>,
        rows: usize,
        default: f64,
    ) -> dgmg::Result<Vec<f64>> {
        let parts = 1 + usize::from(self.is_complex);
        let Some(path) = path else { return Ok([default, 0.0][..parts].repeat(rows / parts)) };
        let vector =
            if self.is_complex { io::complex::read_vector(path) } else { io::read_vector(path) }?;
        if vector.len() != rows {
            let (path, length, rows) = (path.display(), vector.len() / parts, rows / parts);
            return Err(dgmg::Error::Input(format!(
                "{path}: the vector has {length} entries, but the matrix has {rows} rows"
            )));
        }
        Ok(vector)
    }

    /// Solves, and writes the solution, the plot and the setup.
    pub fn solve(
        &self,
        whole: &mut WholeSolver,
        b: &[f64],
        x: &mut [f64],
    ) -> anyhow::Result<Report> {
        self.say(&whole.solver)?;
        let notes = whole.solver.summary().notes.len();
        let report = whole.solve(b, x, |progress| {
            let (iteration, residual) = (progress.iteration, progress.relative_residual);
            log::info!("iteration {iteration}: residual {residual:.2e}");
        })?;
        let solver = &whole.solver;
        // A solve that stalls changes the hierarchy, and leaves a note of that.
        if solver.summary().notes.len() > notes {
            self.say(format_args!("\n{solver}"))?;
        }
        self.say(&report)?;
        if let Some(file) = &self.output {
            if self.is_complex { file.write_complex(x) } else { file.write(x) }?;
        }
        if let Some(file) = &self.plot {
            file.write(|file| plot::write(file, solver.summary(), &report))?;
        }
        // Saving after the solve keeps any stronger hierarchy that a stall has brought.
        if let Some(path) = &self.save_setup {
            solver.save(path)?;
        }
        Ok(report)
    }

    /// Prints the JSON object, with the keys of `more` too.
    pub fn finish(
        self,
        solver: &Solver,
        report: &Report,
        more: impl Serialize,
    ) -> anyhow::Result<ExitCode> {
        drop(self.status);
        if self.json {
            print(serde_json::to_string(&Json { report, summary: solver.summary(), more })?)?;
        }
        Ok(if report.converged { ExitCode::SUCCESS } else { ExitCode::from(NOT_CONVERGED) })
    }
}

/// Prepares an output file, whose name must have this extension.
pub fn output_file(path: Option<PathBuf>, extension: &str) -> dgmg::Result<Option<OutputFile>> {
    let Some(path) = path else { return Ok(None) };
    if !path.extension().is_some_and(|given| given.eq_ignore_ascii_case(extension)) {
        let path = path.display();
        return Err(dgmg::Error::Input(format!("{path}: the extension must be .{extension}")));
    }
    OutputFile::new(path).map(Some)
}
