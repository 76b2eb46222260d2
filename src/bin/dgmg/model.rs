//! `dgmg model`.

use std::path::PathBuf;
use std::process::ExitCode;

use dgmg::gallery::{ModelOptions, Problem};
use dgmg::mpi_driver::MpiDriver;
use serde_json::json;

use crate::run::{self, Run};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
#[group(skip)]
pub struct Arguments {
    /// Write the system into this folder, for dgmg solve and for SciPy
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
    /// Write the solution and the aggregates for ParaView
    #[arg(long, value_name = "FILE.vtu")]
    vtu: Option<PathBuf>,
    #[command(flatten)]
    model: ModelOptions,
    #[command(flatten)]
    pub run: run::Arguments,
}

pub fn run(arguments: Arguments, driver: &MpiDriver) -> anyhow::Result<ExitCode> {
    let run = Run::start(arguments.run, driver)?;
    let vtu = run::output_file(arguments.vtu, "vtu")?;
    let problem = Problem::new(&arguments.model, &run.config)?;
    run.say(&problem)?;
    if let Some(folder) = &arguments.export {
        problem.export(folder)?;
    }
    let mut x = run.initial_guess(problem.rhs.len())?;

    log::info!("setting up");
    let mut whole = problem.solver(driver, &run.config, run.load_setup.as_deref())?;
    let report = run.solve(&mut whole, &problem.rhs, &mut x)?;
    let error = problem.l2_error(&x)?;
    if let Some(error) = error {
        run.say(format_args!("L2 error {error:.3e}"))?;
    }
    if let Some(file) = vtu {
        let aggregates = whole.aggregates()?;
        file.write(|file| problem.write_vtu(file, &x, aggregates))?;
    }
    let more = json!({ "l2_error": error, "assembly_seconds": problem.assembly_seconds });
    run.finish(&whole.solver, &report, more)
}
