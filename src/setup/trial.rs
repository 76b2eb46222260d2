//! A short solve on a sample of the matrix, by which the plan compares its schemes.

use std::ops::ControlFlow;

use super::analysis::{Analysis, Discretisation};
use super::plan::{Candidate, Choice, Plan};
use super::{Builder, Scheme};
use crate::backend::cpu::Cpu;
use crate::matrix::{MAX_ROWS, Matrix, System};
use crate::random::Seed;
use crate::solve::{Goal, Vectors, Workspace};
use crate::{Config, Method, Result};

/// The solve ends after this many iterations, and its rate is extrapolated.
const STEPS: usize = 12;

/// The iterations that two levels of this scheme need for the default tolerance, or infinity if
/// they fail. The sample comes with whether it is symmetric.
pub fn iterations(sample: (&Matrix, bool), found: Discretisation, scheme: Scheme) -> f64 {
    run(sample, found, scheme).ok().filter(|count| *count > 0.0).unwrap_or(f64::INFINITY)
}

fn run((sample, symmetric): (&Matrix, bool), found: Discretisation, scheme: Scheme) -> Result<f64> {
    let (matrix, nonzeros) = (sample.clone(), sample.nonzeros());
    let system =
        System { matrix, nonzeros, hints: Default::default(), callback: None, is_placed: false };
    let analysis = Analysis::taken_as(&system, sample.clone(), symmetric)?;
    let config = Config::new().max_levels(2).coarsest_rows(1);
    let choice = Choice { discretisation: Some(found), ..Choice::default() };
    let scheme = Some(Scheme { factorised_rows: MAX_ROWS, ..scheme });
    let candidate = Candidate { scheme, ..Candidate::of(Method::Vertex) };
    let plan = Plan::new(&analysis, (&choice, candidate), &config, false, None)?;
    let (hierarchy, cpu) = (Builder::new(&analysis, plan)?.build()?.0, Cpu::detect());
    let mut workspace = Workspace::upload(&cpu, &hierarchy, &hierarchy.iteration, None)?;
    workspace.prepare(&cpu, &hierarchy)?;

    let (b, mut x) = (Seed(0).gaussian(sample.rows()), vec![0.0; sample.rows()]);
    let (goal, mut history) =
        (Goal { max_iter: STEPS, zero_guess: true, ..Goal::of(&config) }, vec![1.0]);
    workspace.solve(&cpu, &mut Vectors::Host(&b, &mut x), goal, &mut |_, residual| {
        history.push(residual);
        ControlFlow::Continue(())
    })?;
    // The first steps are left out, since the residual often rises in them.
    let (first, last) = (history.len() / 4, history.len() - 1);
    let rate = (history[last] / history[first]).ln() / (last - first) as f64;
    Ok(if rate < 0.0 { last as f64 + (goal.tol / history[last]).ln().min(0.0) / rate } else { 0.0 })
}
