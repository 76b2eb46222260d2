//! The `dgmg` command.

mod allocator;
mod model;
mod plot;
mod progress;
mod run;
mod solve;

use std::any::TypeId;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use clap::{CommandFactory, FromArgMatches, Parser};
use dgmg::mpi_driver::MpiDriver;

const NOT_CONVERGED: u8 = 1;
const BAD_INPUT: u8 = 2;
const RESOURCE_FAILURE: u8 = 3;

/// A GPU multigrid solver for discontinuous Galerkin systems.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 converged, 1 did not converge, 2 bad input or usage, 3 device or resource failure."
)]
enum Command {
    /// Solve A x = b
    Solve(Box<solve::Arguments>),
    /// Assemble a model problem on a mesh, and solve it
    Model(Box<model::Arguments>),
    /// Time each kernel against the bandwidth of the memory
    Bench {
        #[command(flatten)]
        options: dgmg::bench::Options,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show the CPU, the GPUs and the CUDA software that were found
    Devices {
        /// Run every kernel and a few small solves on a GPU, and compare them with the CPU
        #[arg(long)]
        check: bool,
        /// The number of the GPU to check
        #[arg(long, value_name = "N", default_value = "0", requires = "check")]
        device: usize,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

fn main() -> ExitCode {
    let command = parse();
    // Under mpirun, each rank shows its own devices.
    let is_local = match &command {
        Ok(Command::Solve(arguments)) => arguments.run.no_mpi,
        Ok(Command::Model(arguments)) => arguments.run.no_mpi,
        Ok(_) => true,
        Err(_) => false,
    };
    let driver = match if is_local { Ok(MpiDriver::default()) } else { MpiDriver::join() } {
        Ok(driver) => driver,
        Err(error) => return failure(error.into()),
    };
    let agreement = driver.check_agreement(&Vec::from_iter(std::env::args_os().skip(1)));
    if !driver.leads() {
        driver.follow();
        return ExitCode::from(if agreement.is_ok() { 0 } else { BAD_INPUT });
    }
    if let Err(error) = agreement {
        return failure(error.into());
    }
    match command {
        Ok(command) => execute(command, &driver).unwrap_or_else(failure),
        Err(usage) => {
            let _ = usage.print();
            ExitCode::from(if usage.use_stderr() { BAD_INPUT } else { 0 })
        }
    }
}

/// Parses the arguments, with the values of flags in any letter case.
fn parse() -> Result<Command, clap::Error> {
    let lenient = |flag: clap::Arg| match flag.get_action().takes_values() {
        true if flag.get_value_parser().type_id() == TypeId::of::<bool>() => {
            flag.value_parser(BoolishValueParser::new())
        }
        true => flag.ignore_case(true),
        false => flag,
    };
    let all = Command::command().mut_subcommands(|command| command.mut_args(lenient));
    Command::from_arg_matches(&all.try_get_matches()?)
}

fn execute(command: Command, driver: &MpiDriver) -> anyhow::Result<ExitCode> {
    match command {
        Command::Solve(arguments) => solve::run(*arguments, driver),
        Command::Model(arguments) => model::run(*arguments, driver),
        Command::Bench { options, json } => {
            let status = progress::StatusLine::start(false);
            let measured = options.run();
            drop(status);
            show(measured?, json)
        }
        Command::Devices { check: false, json, .. } => show(dgmg::devices(), json),
        Command::Devices { check: true, device, json } => {
            let findings = dgmg::check::run(device, |line| {
                if !json {
                    // If the output has failed, printing the verdict below says so.
                    let _ = print(line);
                }
            })?;
            show(&findings, json)?;
            Ok(if findings.passed { ExitCode::SUCCESS } else { ExitCode::from(RESOURCE_FAILURE) })
        }
    }
}

fn failure(error: anyhow::Error) -> ExitCode {
    let _ = writeln!(io::stderr(), "error: {error:#}");
    let bad_input =
        error.downcast_ref::<dgmg::Error>().is_some_and(|error| !error.is_resource_failure());
    ExitCode::from(if bad_input { BAD_INPUT } else { RESOURCE_FAILURE })
}

fn show(facts: impl Display + serde::Serialize, json: bool) -> anyhow::Result<ExitCode> {
    print(if json { serde_json::to_string(&facts)? } else { facts.to_string() })?;
    Ok(ExitCode::SUCCESS)
}

/// Prints a line. A reader that has gone away is no reason to lose the solution.
fn print(text: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}
