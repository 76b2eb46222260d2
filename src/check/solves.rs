//! Small model problems, set up and solved on both backends. They reach the kernels of setup.

use std::convert::identity;

use clap::{Args, FromArgMatches};

use super::{Check, Verdict, difference};
use crate::backend::cuda::Cuda;
use crate::gallery::{ModelOptions, Problem};
use crate::{
    Backend, Config, CsrMatrix, DeviceMatrix, Elements, Layout, Method, Result, Reuse, Smoother,
    Solver,
};

/// The name of a check, its arguments of `dgmg model`, and its parameters.
type Model = (&'static str, &'static str, fn(Config) -> Config);

const MODELS: [Model; 7] = [
    ("nodal hexahedra", "poisson --shape hex --cells 3 --degree 1", identity),
    ("modal triangles", "poisson --shape tri --cells 6 --degree 2 --basis orthogonal", identity),
    ("sparse blocks", "poisson --shape quad --cells 5 --degree 4 --basis orthogonal", identity),
    ("patches", "poisson --shape tri --cells 5 --degree 2", |config| {
        config.smoother(Smoother::VertexPatches)
    }),
    ("transport", "transport --shape quad --cells 8 --degree 1", identity),
    ("a flow Jacobian", "euler --shape tri --cells 4 --degree 1", identity),
    ("αSA", "poisson --shape tri --cells 6 --degree 2", |config| config.method(Method::Asa)),
];

pub fn all() -> impl Iterator<Item = Check> {
    MODELS.into_iter().map(|(name, model, parameters)| {
        // So few rows would otherwise be factorised at once.
        let config = parameters(Config::new().coarsest_rows(20).tol(1e-10));
        let work = move |gpu: &Cuda, device| compare(gpu, model, config.device(device));
        (format!("solve: {name}"), Box::new(work) as _)
    })
}

/// The GPU gets the matrix in its own memory, and solves with it and with an update to twice as much.
fn compare(gpu: &Cuda, model: &str, config: Config) -> Result<Verdict> {
    let command = ModelOptions::augment_args(clap::Command::new("model").no_binary_name(true));
    let options = command
        .try_get_matches_from(model.split(' '))
        .and_then(|found| ModelOptions::from_arg_matches(&found));
    let problem = Problem::new(&options.expect("the arguments above are valid"), &config)?;
    let (matrix, sizes) = problem.entries();
    let (elements, b) = (Elements::with_sizes(sizes), &problem.rhs);
    let solve = |solver: &mut Solver, factor: f64| {
        let (b, mut x) = (Vec::from_iter(b.iter().map(|value| factor * value)), vec![0.0; b.len()]);
        solver.solve(&b, &mut x).map(|report| (report, x))
    };
    let (on_cpu, expected) =
        solve(&mut Solver::new(&matrix, &elements, &config.clone().backend(Backend::Cpu))?, 1.0)?;

    let config = config.backend(Backend::Cuda);
    let mut solver = Solver::from_device(&upload(gpu, &matrix, 1.0, &config)?, &elements, &config)?;
    let (first, x) = solve(&mut solver, 1.0)?;
    solver.update_from_device(&upload(gpu, &matrix, 2.0, &config)?, Reuse::CoarseSpaces)?;
    let (second, y) = solve(&mut solver, 2.0)?;

    let (errors, most) =
        ([&x, &y].map(|x| difference(x, &expected)), on_cpu.iterations * 11 / 10 + 2);
    let passed = errors.iter().all(|&error| error <= 1e-6)
        && [&first, &second].iter().all(|report| report.converged && report.iterations <= most);
    let details = format!(
        "{} iterations, {} after an update, {} on the CPU; the solutions differ by {:.1e} and {:.1e}",
        first.iterations, second.iterations, on_cpu.iterations, errors[0], errors[1]
    );
    Ok((passed, details))
}

fn upload(gpu: &Cuda, matrix: &CsrMatrix, factor: f64, config: &Config) -> Result<DeviceMatrix> {
    let starts = Vec::from_iter(matrix.columns.starts.iter().map(|&start| start as u32));
    let values = Vec::from_iter(matrix.values.iter().map(|value| factor * value));
    gpu.lend(&starts, |starts| {
        gpu.lend(&matrix.columns.items, |columns| {
            gpu.lend(&values, |values| {
                DeviceMatrix::from_arrays(Layout::csr(), starts, columns, values, config)
            })
        })
    })
}
