//! Solvers.

use std::ffi::{CString, c_char, c_void};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, TryLockError};

use dgmg::{DeviceSlice, Error, Progress, Report, Result, Reuse, SolveOptions};

use crate::DGMG_ZERO_GUESS;
use crate::arguments::{self, check_flags, create, destroy, present, put, require, vectors};
use crate::config::{Config, parameters};
use crate::elements::Elements;
use crate::matrix::{Form, Matrix, User};
use crate::status::{DGMG_NOT_CONVERGED, DGMG_OK, Status, c_string, fail, guard, guard_status};

/// A multigrid hierarchy on its backend. Separate solvers may work on separate threads at once.
pub struct Solver(Mutex<State>);

struct State {
    solver: dgmg::Solver,
    /// `tol`, `abs_tol` and `max_iter`, once they are set.
    limits: Option<(f64, f64, usize)>,
    monitor: (Monitor, User),
    reports: Vec<Report>,
    description: CString,
}

/// Hears of each iteration, on the thread of the solve. Anything but 0 ends the solve of that
/// right-hand side with its latest iterate.
pub type Monitor = Option<
    unsafe extern "C" fn(
        user: *mut c_void,
        right_hand_side: i64,
        iteration: i64,
        relative_residual: f64,
    ) -> i32,
>;

/// An update keeps the whole preconditioner.
pub const DGMG_KEEP_PRECONDITIONER: i32 = 0;
/// An update keeps the coarse spaces, and computes their operators again.
pub const DGMG_KEEP_COARSE_SPACES: i32 = 1;
/// An update builds all anew.
pub const DGMG_KEEP_NOTHING: i32 = 2;

fn state(solver: Option<&Solver>) -> Result<MutexGuard<'_, State>> {
    present(solver, "solver")?.0.try_lock().map_err(|cause| match cause {
        TryLockError::WouldBlock => Error::Input("the solver is in use by another call".into()),
        TryLockError::Poisoned(_) => Error::Input("the solver has had an internal error".into()),
    })
}

fn build(
    file: Option<&Path>,
    matrix: Option<&Matrix>,
    elements: Option<&Elements>,
    config: Option<&Config>,
) -> Result<Solver> {
    let (form, elements) = (&present(matrix, "matrix")?.0, present(elements, "elements"));
    let Elements(elements) = match form {
        Form::Distributed(matrix) => matrix.ranks().agree(elements)?,
        _ => elements?,
    };
    let config = &parameters(config);
    let solver = match (form, file) {
        (Form::Distributed(matrix), None) => dgmg::Solver::distributed(matrix, elements, config),
        (Form::Stored(matrix), None) => dgmg::Solver::new(matrix, elements, config),
        (Form::Stored(matrix), Some(path)) => dgmg::Solver::load(path, matrix, elements, config),
        (Form::OnDevice(matrix), None) => dgmg::Solver::from_device(matrix, elements, config),
        (Form::OnDevice(matrix), Some(path)) => {
            dgmg::Solver::load(path, &matrix.download()?, elements, config)
        }
        (Form::Applied(matrix), None) => dgmg::Solver::from_operator(matrix, elements, config),
        (_, Some(_)) => {
            Err(Error::Input("a saved setup needs a stored matrix, on one rank".into()))
        }
    }?;
    let monitor = (None, User(std::ptr::null_mut()));
    let (reports, description) = Default::default();
    Ok(Solver(Mutex::new(State { solver, limits: None, monitor, reports, description })))
}

impl State {
    /// Checks arguments on all ranks together, so that an error on one ends the call on all.
    fn agreed<T>(&self, arguments: impl FnOnce() -> Result<T>) -> Result<T> {
        self.solver.ranks().agree(arguments())
    }

    /// Checks the caller's sizes, and returns the number of entries in `count` vectors.
    fn length(&self, rows: i64, count: i64) -> Result<usize> {
        let wanted = self.solver.rows();
        require(rows == wanted as i64, || format!("rows is {rows}, but the matrix has {wanted}"))?;
        require(count > 0, || format!("count is {count}, but must be at least 1"))?;
        Ok(wanted.saturating_mul(count as usize))
    }

    fn solve(
        &mut self,
        flags: u32,
        run: impl FnOnce(&mut dgmg::Solver, SolveOptions) -> Result<Vec<Report>>,
    ) -> Result<Status> {
        self.agreed(|| check_flags(flags, DGMG_ZERO_GUESS))?;
        let mut options =
            if flags == 0 { SolveOptions::new() } else { SolveOptions::new().zero_guess() };
        if let Some((tol, abs_tol, max_iter)) = self.limits {
            options = options.tol(tol).abs_tol(abs_tol).max_iter(max_iter);
        }
        if let (Some(monitor), user) = self.monitor {
            options = options.callback(move |progress: Progress| {
                let Progress { right_hand_side, iteration, relative_residual, .. } = progress;
                let (number, iteration) = (right_hand_side as i64, iteration as i64);
                // SAFETY: the promise made to `dgmg_solver_set_monitor`.
                match unsafe { monitor(user.get(), number, iteration, relative_residual) } {
                    0 => ControlFlow::Continue(()),
                    _ => ControlFlow::Break(()),
                }
            });
        }
        self.reports.clear();
        self.reports = run(&mut self.solver, options)?;
        let failed = self.reports.iter().enumerate().find(|(_, report)| !report.converged);
        Ok(failed.map_or(DGMG_OK, |(number, report)| {
            fail(DGMG_NOT_CONVERGED, &format!("right-hand side {number}: {report}"))
        }))
    }
}

/// Sets up a solver for the matrix. config may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_create(
    solver: *mut *mut Solver,
    matrix: Option<&Matrix>,
    elements: Option<&Elements>,
    config: Option<&Config>,
) -> Status {
    // SAFETY: the contract.
    unsafe { create(solver, || build(None, matrix, elements, config)) }
}

/// Like dgmg_solver_create, from a saved setup, which must be for this matrix.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_load(
    solver: *mut *mut Solver,
    path: *const c_char,
    matrix: Option<&Matrix>,
    elements: Option<&Elements>,
    config: Option<&Config>,
) -> Status {
    // SAFETY: the contract.
    unsafe { create(solver, || build(Some(arguments::path(path)?), matrix, elements, config)) }
}

/// Writes the setup, for either backend. The file appears whole or not at all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_save(solver: Option<&Solver>, path: *const c_char) -> Status {
    // SAFETY: the contract.
    guard(|| state(solver)?.solver.save(unsafe { arguments::path(path) }?))
}

/// Takes new values on the same elements. keep is one of DGMG_KEEP_*.
#[unsafe(no_mangle)]
pub extern "C" fn dgmg_solver_update(
    solver: Option<&Solver>,
    matrix: Option<&Matrix>,
    keep: i32,
) -> Status {
    guard(|| {
        let reuse = match keep {
            DGMG_KEEP_PRECONDITIONER => Ok(Reuse::Preconditioner),
            DGMG_KEEP_COARSE_SPACES => Ok(Reuse::CoarseSpaces),
            DGMG_KEEP_NOTHING => Ok(Reuse::Nothing),
            _ => Err(Error::Input(format!("keep is {keep}, which is no DGMG_KEEP_*"))),
        };
        let mut state = state(solver)?;
        let (reuse, Matrix(form)) = state.agreed(|| Ok((reuse?, present(matrix, "matrix")?)))?;
        match form {
            Form::Stored(matrix) => state.solver.update(matrix, reuse),
            Form::OnDevice(matrix) => state.solver.update_from_device(matrix, reuse),
            Form::Applied(matrix) => state.solver.update_operator(matrix, reuse),
            Form::Distributed(matrix) => state.solver.update_distributed(matrix, reuse),
        }
    })
}

/// Later solves end once |b - A x| <= max(tol |b|, abs_tol), or after max_iter iterations.
#[unsafe(no_mangle)]
pub extern "C" fn dgmg_solver_set_tolerances(
    solver: Option<&Solver>,
    tol: f64,
    abs_tol: f64,
    max_iter: i64,
) -> Status {
    guard(|| {
        state(solver)?.limits = Some((tol, abs_tol, arguments::count(max_iter, "max_iter")?));
        Ok(())
    })
}

/// Later solves call monitor with user, for as long as it is set. Null sets none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_set_monitor(
    solver: Option<&Solver>,
    monitor: Monitor,
    user: *mut c_void,
) -> Status {
    guard(|| state(solver).map(|mut state| state.monitor = (monitor, User(user))))
}

/// Solves A x = b for count right-hand sides, which lie one after the other. On entry x holds the
/// initial guesses. DGMG_OK means that every true residual is within the tolerance.
/// Takes DGMG_ZERO_GUESS.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_solve(
    solver: Option<&Solver>,
    rows: i64,
    count: i64,
    b: *const f64,
    x: *mut f64,
    flags: u32,
) -> Status {
    guard_status(|| {
        let mut state = state(solver)?;
        // SAFETY: the contract.
        let arrays = || unsafe { vectors((b, x), state.length(rows, count)?, ["b", "x"]) };
        let (b, x) = state.agreed(arrays)?;
        state.solve(flags, |solver, options| solver.solve_with(b, x, options))
    })
}

/// Like dgmg_solver_solve, on device pointers, and on a CUstream or cudaStream_t of the solver's
/// context; null is the legacy default stream. The last copy into x may still be on the stream when
/// this returns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_solve_on_device(
    solver: Option<&Solver>,
    rows: i64,
    count: i64,
    b: *const f64,
    x: *mut f64,
    flags: u32,
    stream: *mut c_void,
) -> Status {
    guard_status(|| {
        let mut state = state(solver)?;
        let length = state.agreed(|| state.length(rows, count))?;
        // SAFETY: the contract.
        let [b, x] = [b, x].map(|at| unsafe { DeviceSlice::new(at.addr() as u64, length, stream) });
        state.solve(flags, |solver, options| solver.solve_on_device(b, x, options))
    })
}

/// Applies the preconditioner: sets z to one cycle on A z = r from zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_apply(
    solver: Option<&Solver>,
    rows: i64,
    r: *const f64,
    z: *mut f64,
) -> Status {
    guard(|| {
        let mut state = state(solver)?;
        // SAFETY: the contract.
        let arrays = || unsafe { vectors((r, z), state.length(rows, 1)?, ["r", "z"]) };
        let (r, z) = state.agreed(arrays)?;
        state.solver.precondition(r, z)
    })
}

/// Like dgmg_solver_apply, on device pointers, which may be equal. It only puts work on the stream:
/// nothing is allocated, copied to or from the host, or waited for, except for the halos of a
/// distributed matrix.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_apply_on_device(
    solver: Option<&Solver>,
    rows: i64,
    r: *const f64,
    z: *mut f64,
    stream: *mut c_void,
) -> Status {
    guard(|| {
        let mut state = state(solver)?;
        let length = state.agreed(|| state.length(rows, 1))?;
        // SAFETY: the contract.
        let [r, z] = [r, z].map(|at| unsafe { DeviceSlice::new(at.addr() as u64, length, stream) });
        state.solver.precondition_on_device(r, z)
    })
}

/// Tells how the latest solve went for the right-hand side with this number, from 0: 1 or 0, the
/// iterations, and the true |b - A x| / |b|. Each of the three pointers may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_report(
    solver: Option<&Solver>,
    right_hand_side: i64,
    converged: *mut i32,
    iterations: *mut i64,
    relative_residual: *mut f64,
) -> Status {
    guard(|| {
        let state = state(solver)?;
        let number = arguments::count(right_hand_side, "right_hand_side")?;
        let count = state.reports.len();
        require(number < count, || format!("the latest solve had {count} right-hand sides"))?;
        let report = &state.reports[number];
        // SAFETY: the contract.
        unsafe {
            put(converged, report.converged.into());
            put(iterations, report.iterations as i64);
            put(relative_residual, report.relative_residual);
        }
        Ok(())
    })
}

/// Gives what setup chose and the level table, for a person. The text lasts until the next call of
/// this function on the solver.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_describe(
    solver: Option<&Solver>,
    text: *mut *const c_char,
) -> Status {
    guard(|| {
        let mut state = state(solver)?;
        state.description = c_string(&state.solver.to_string());
        // SAFETY: the contract.
        present((!text.is_null()).then(|| unsafe { put(text, state.description.as_ptr()) }), "text")
    })
}

/// Waits for the solver's work on the device, and frees all that it holds. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_solver_destroy(solver: *mut Solver) {
    // SAFETY: the contract.
    unsafe { destroy(solver) }
}
