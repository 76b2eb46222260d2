//! This uses all that `cargo doc` shows of release 0.1.0.

// A later release may deprecate a call, as long as it keeps working.
#![allow(deprecated)]

mod on_gpu;
#[cfg(feature = "mpi")]
mod on_ranks;
mod parameters;

use std::fmt::{Debug, Display};
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dgmg::io::{self, OutputFile, VectorFile};
use dgmg::{
    Backend, Config, CsrMatrix, Cycle, DeviceSlice, Devices, DistributedMatrix, Elements, Error,
    Gpu, Index, Krylov, Layout, LevelSummary, Method, Operator, Precision, Preset, Progress, Ranks,
    Report, Result, Reuse, Smoother, SolveOptions, Solver, Status, Summary, SweepDirection,
    SweepOrder,
};
use serde_json::{Value, json, to_value};

/// The matrix in poisson.txt has 6 x 6 elements of 4 unknowns.
const ROWS: usize = 144;

type Entry = (u32, u32, f64);

fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/data").join(name)
}

fn scratch(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("released");
    fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

/// Gives the entries row by row, with `shift` added to the diagonal.
fn poisson(shift: f64) -> Vec<Entry> {
    let text = fs::read_to_string(data("poisson.txt")).unwrap();
    let numbers = Vec::from_iter(text.split_whitespace().map(|word| word.parse::<f64>().unwrap()));
    let entry = |line: &[f64]| {
        let added = if line[0] == line[1] { shift } else { 0.0 };
        (line[0] as u32 - 1, line[1] as u32 - 1, line[2] + added)
    };
    numbers.chunks(3).map(entry).collect()
}

fn stored(entries: &[Entry]) -> CsrMatrix {
    CsrMatrix::from_triplets(ROWS, entries).unwrap()
}

/// Gives the CSR arrays of these rows.
fn arrays(entries: &[Entry], rows: std::ops::Range<usize>) -> (Vec<usize>, Vec<u32>, Vec<f64>) {
    let start = |row| entries.partition_point(|entry| (entry.0 as usize) < row);
    let (first, end) = (start(rows.start), start(rows.end));
    let starts = (rows.start..=rows.end).map(|row| start(row) - first).collect();
    let (columns, values) = entries[first..end].iter().map(|entry| (entry.1, entry.2)).unzip();
    (starts, columns, values)
}

fn with_faces() -> Elements {
    let across = (0..36).filter(|element| element % 6 < 5).map(|element| (element, element + 1));
    Elements::uniform(4).graph(across.chain((0..30).map(|lower| (lower, lower + 6))).collect())
}

fn rhs() -> Vec<f64> {
    (0..ROWS).map(|row| 2.0 + (row as f64).sin()).collect()
}

fn product(entries: &[Entry], x: &[f64]) -> Vec<f64> {
    let mut y = vec![0.0; ROWS];
    for &(row, column, value) in entries {
        y[row as usize] += value * x[column as usize];
    }
    y
}

/// Gives ‖a − b‖₂ / ‖b‖₂.
fn distance(a: &[f64], b: &[f64]) -> f64 {
    let difference: f64 = a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum();
    (difference / b.iter().map(|b| b * b).sum::<f64>()).sqrt()
}

fn on_cpu() -> Config {
    Config::new().backend(Backend::Cpu).tol(1e-9).coarsest_rows(20)
}

#[track_caller]
fn solves(solver: &mut Solver, entries: &[Entry]) -> Report {
    let mut x = vec![0.0; ROWS];
    let report = solver.solve(&rhs(), &mut x).unwrap();
    let residual = distance(&product(entries, &x), &rhs());
    assert!(report.converged && residual < 1.1e-9, "{solver}\n{report}");
    assert!((report.relative_residual - residual).abs() < 1e-12);
    report
}

#[track_caller]
fn set_up_and_solve(entries: &[Entry], elements: &Elements, config: &Config) -> Summary {
    let mut solver = Solver::new(&stored(entries), elements, config).unwrap();
    let _ = solves(&mut solver, entries);
    solver.summary().clone()
}

#[track_caller]
fn assert_bad_input<T: Debug>(outcome: Result<T>) {
    let error = outcome.unwrap_err();
    assert!(matches!(&error, Error::Input(text) if !text.is_empty()), "{error:?}");
    assert!(!error.is_resource_failure());
}

/// Compiles only if each type has all the traits.
macro_rules! implement {
    ($($type:ty),+ => $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

#[test]
fn traits() {
    use serde::{Serialize, de::DeserializeOwned};
    implement!(Backend, Cycle, Krylov, Method, Precision, Preset, Smoother, SweepDirection,
        SweepOrder => Copy + Debug + Display + Eq + Serialize + DeserializeOwned + Send + Sync);
    implement!(Config => Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned);
    implement!(Config, CsrMatrix, DistributedMatrix, Elements, Operator, Ranks
        => Clone + Debug + Send + Sync + Unpin + 'static);
    implement!(Layout, Progress, Reuse, Status, DeviceSlice<f64> => Copy + Debug + Send + Sync);
    implement!(Devices, Gpu, Report, Status, Summary
        => Clone + Debug + Display + Serialize + Send + Sync);
    implement!(LevelSummary => Clone + Debug + PartialEq + Serialize + Send + Sync);
    implement!(Config, CsrMatrix, Elements, Error, Operator, Report, Summary
        => std::panic::UnwindSafe + std::panic::RefUnwindSafe);
    implement!(CsrMatrix => PartialEq);
    implement!(Reuse, Status => Eq);
    implement!(Ranks, SolveOptions => Debug + Default + Send);
    implement!(Solver => Debug + Display + Send + Unpin + 'static);
    implement!(OutputFile, VectorFile => Debug + Send + Sync);
    implement!(Error => std::error::Error + Send + Sync + 'static);
    implement!(i32, u32, i64, u64, usize => Index);
}

#[test]
fn matrices() -> Result<()> {
    let entries = poisson(0.0);
    let (starts, columns, values) = arrays(&entries, 0..ROWS);
    let matrix = CsrMatrix::from_arrays(Layout::csr(), &starts, &columns, &values)?;
    assert_eq!((matrix.rows(), matrix.width(), matrix.nonzeros()), (ROWS, ROWS, entries.len()));
    assert_eq!(matrix, CsrMatrix::new(starts, columns, values)?);
    assert_eq!(matrix, stored(&entries));
    assert_eq!(matrix, io::read_matrix(data("poisson.txt"))?);

    let block = CsrMatrix::new(vec![0, 2, 4], vec![0, 1, 0, 1], vec![4.0, -2.0, -1.0, 3.0])?;
    let layout = Layout::block_csr(2);
    assert_eq!(block, CsrMatrix::from_arrays(layout, &[0u64, 1], &[0], &[4.0, -2.0, -1.0, 3.0])?);
    let layout = layout.one_based().column_major();
    assert_eq!(block, CsrMatrix::from_arrays(layout, &[1i64, 2], &[1], &[4.0, -1.0, -2.0, 3.0])?);
    let wide = CsrMatrix::rectangular(3, vec![0, 1], vec![2], vec![1.0])?;
    assert_eq!((wide.rows(), wide.width()), (1, 3));
    assert_bad_input(CsrMatrix::new(vec![0, 1], vec![1], vec![1.0]));
    assert_bad_input(CsrMatrix::from_triplets(1, &[(0, 0, f64::NAN)]));
    Ok(())
}

#[test]
fn elements() -> Result<()> {
    let (entries, config, constant) =
        (poisson(0.0), on_cpu().method(Method::Asa), vec![vec![1.0; ROWS]]);
    assert!(set_up_and_solve(&entries, &Elements::detect(), &config).blocks_detected);
    let mixed = set_up_and_solve(&entries, &Elements::with_sizes([8, 4].repeat(12)), &config);
    assert_eq!((mixed.levels[0].min_block_size, mixed.levels[0].max_block_size), (4, 8));
    let by_field = |unknown: u32| unknown % 4 * 36 + unknown / 4;
    let shuffled = Vec::from_iter(entries.iter().map(|&(i, j, a)| (by_field(i), by_field(j), a)));
    let map = Elements::from_map((0..ROWS as u32).map(|unknown| unknown % 36).collect());
    assert_eq!(set_up_and_solve(&shuffled, &map, &config).levels[0].blocks, 36);

    let axes = [1, 6].map(|step| (0..36).map(|element| f64::from(element / step % 6)).collect());
    let hinted = with_faces().coordinates(axes.into()).near_null(constant.clone());
    set_up_and_solve(&entries, &hinted, &on_cpu().method(Method::Sa));
    let embedding = io::read_rectangular(data("embedding.npz"))?;
    let diagonal = CsrMatrix::new((0..=49).collect(), (0..49).collect(), vec![1e3; 49])?;
    for (method, elements) in [
        (Method::Conforming, with_faces().embedding(embedding.clone())),
        (Method::Hyga, with_faces().coarse_level(embedding.clone(), None)),
        (Method::Hyga, with_faces().coarse_level(embedding, Some(diagonal))),
    ] {
        let summary = set_up_and_solve(&entries, &elements, &on_cpu().method(method));
        assert_eq!((summary.method, summary.levels[1].rows), (method, 49));
    }

    // The Laplacian of the matrix's graph maps the constant to zero.
    let pair = |&(i, j, a): &Entry| [(i, j, -a.abs()), (i, i, a.abs())];
    let singular = Vec::from_iter(entries.iter().flat_map(pair));
    let mut solver = Solver::new(&stored(&singular), &with_faces().null_space(constant), &config)?;
    let (balanced, mut x) = (product(&singular, &rhs()), vec![0.0; ROWS]);
    assert!(solver.solve(&balanced, &mut x)?.converged && x.iter().sum::<f64>().abs() < 1e-9);
    assert!(distance(&product(&singular, &x), &balanced) < 1.1e-9);
    assert_eq!(solver.solve(&rhs(), &mut x)?.status, Status::Inconsistent);
    Ok(())
}

/// Checks that each field has its type, and is serialised under its name.
macro_rules! fields {
    ($owner:expr => $($name:ident: $type:ty),+) => {
        $(let field: &$type = &$owner.$name;
        assert_eq!(to_value(&$owner).unwrap().get(stringify!($name)), Some(&json!(field)));)+
    };
}
use fields;

#[test]
fn summaries_and_reports() -> Result<()> {
    let (entries, config) = (poisson(0.0), on_cpu().method(Method::Asa).dim(2));
    let mut solver = Solver::new(&stored(&entries), &Elements::uniform(4), &config)?;
    let report = solves(&mut solver, &entries);
    fields!(report => converged: bool, status: Status, iterations: usize, relative_residual: f64,
        residual_history: Vec<f64>, solve_seconds: f64);
    assert_eq!(report.status, Status::Converged);
    assert_eq!(report.residual_history.len(), report.iterations + 1);

    let summary: &Summary = solver.summary();
    fields!(summary => method: Method, krylov: Krylov, cycle: Cycle, notes: Vec<String>,
        backend: Backend, backend_details: String, ranks: usize, precision: Precision,
        symmetric: bool, blocks_detected: bool, dim: Option<usize>, levels: Vec<LevelSummary>,
        matrix_free_levels: usize, operator_complexity: f64, grid_complexity: f64,
        cycle_complexity: f64, memory_bytes: u64, setup_seconds: f64);
    assert!(summary.symmetric && !summary.blocks_detected && summary.grid_complexity > 1.0);
    assert_eq!((summary.backend, summary.ranks, summary.dim), (Backend::Cpu, 1, Some(2)));
    let finest = &summary.levels[0];
    fields!(finest => rows: usize, nonzeros: usize, blocks: usize, min_block_size: usize,
        max_block_size: usize, ranks: usize, coarsening: Option<Method>,
        smoother: Option<Smoother>);
    assert_eq!((finest.rows, finest.nonzeros, finest.blocks), (ROWS, entries.len(), 36));
    assert_eq!(finest.coarsening, Some(Method::Asa));

    let aggregates: Vec<Vec<u32>> = solver.aggregates();
    assert_eq!(aggregates[0].len(), 36);
    assert_eq!(aggregates[0].iter().max(), Some(&(summary.levels[1].blocks as u32 - 1)));
    assert_eq!((solver.rows(), solver.ranks().rank(), solver.ranks().size()), (ROWS, 0, 1));

    use Status::*;
    let all = [Converged, IterationLimit, Stagnated, Breakdown, Diverged, Stopped, Inconsistent];
    let words = "converged iteration-limit stagnated breakdown diverged stopped inconsistent";
    assert_eq!(json!(all), Value::from_iter(words.split(' ')));

    let devices: Devices = dgmg::devices();
    fields!(devices => cpu: String, driver: Option<String>, gpus: Vec<Gpu>,
        cuda_error: Option<String>, nvrtc: Vec<String>, embedded_kernels: Vec<String>);
    Ok(())
}

#[test]
fn solving() -> Result<()> {
    let (entries, b) = (poisson(0.0), rhs());
    let config = on_cpu().method(Method::Asa).precision(Precision::F64);
    let mut solver = Solver::new(&stored(&entries), &Elements::uniform(4), &config)?;
    let (mut x, mut heard) = (vec![0.0; ROWS], Vec::<Progress>::new());
    let report = solver.solve_observed(&b, &mut x, |progress| heard.push(progress))?;
    let Progress { right_hand_side, iteration, relative_residual, .. } = heard[heard.len() - 1];
    assert_eq!((right_hand_side, iteration), (0usize, report.iterations));
    assert!(relative_residual < 1e-8_f64 && solver.solve(&b, &mut x)?.iterations == 0);

    let (many_b, mut many_x) = ([b.clone(), vec![1.0; ROWS]].concat(), vec![f64::NAN; 2 * ROWS]);
    let options = SolveOptions::new().tol(0.0).abs_tol(1e-10).zero_guess();
    let reports: Vec<Report> = solver.solve_with(&many_b, &mut many_x, options)?;
    assert!(reports.len() == 2 && reports.iter().all(|report| report.converged));
    for (b, x) in many_b.chunks(ROWS).zip(many_x.chunks(ROWS)) {
        assert!(distance(&product(&entries, x), b) < 1e-11);
    }
    for (options, status) in [
        (SolveOptions::default().max_iter(1), Status::IterationLimit),
        (SolveOptions::new().callback(|_| ControlFlow::Break(())), Status::Stopped),
    ] {
        let report = &solver.solve_with(&b, &mut x, options.zero_guess())?[0];
        assert_eq!((report.converged, report.status), (false, status));
    }

    // The cycle is linear.
    let (mut once, mut twice) = (vec![0.0; ROWS], vec![0.0; ROWS]);
    solver.precondition(&b, &mut once)?;
    solver.precondition(&Vec::from_iter(b.iter().map(|entry| 2.0 * entry)), &mut twice)?;
    assert!((distance(&twice, &once) - 1.0).abs() < 1e-12);
    Ok(())
}

#[test]
fn updates_and_saved_setups() -> Result<()> {
    let matrix = stored(&poisson(0.0));
    for name in ["vertex", "asa", "sa", "conforming", "hyga", "aggregation", "classical"] {
        let path = data(&format!("{name}.dgmg"));
        let mut solver = Solver::load(path, &matrix, &Elements::detect(), &on_cpu())?;
        assert_eq!(solver.summary().method.to_string(), name);
        let _ = solves(&mut solver, &poisson(0.0));
        for (shift, reuse) in [(1.0, Reuse::Preconditioner), (2.0, Reuse::CoarseSpaces)] {
            solver.update(&stored(&poisson(shift)), reuse)?;
            let _ = solves(&mut solver, &poisson(shift));
        }
    }

    let (mut solver, next) = (Solver::new(&matrix, &with_faces(), &on_cpu())?, poisson(1.0));
    solver.update(&stored(&next), Reuse::Nothing)?;
    solver.save(scratch("setup.dgmg"))?;
    let load = |matrix| Solver::load(scratch("setup.dgmg"), &matrix, &with_faces(), &on_cpu());
    let _ = solves(&mut load(stored(&next))?, &next);
    assert!(matches!(load(matrix), Err(Error::File { .. })));
    Ok(())
}

#[test]
fn operators() -> Result<()> {
    let applying = |entries: Vec<Entry>| {
        Operator::on_host(ROWS, move |x: &[f64], y: &mut [f64]| {
            y.copy_from_slice(&product(&entries, x));
            Ok(())
        })
    };
    let mut diagonal = vec![0.0; 4 * ROWS];
    for (row, column, value) in poisson(0.0).into_iter().filter(|(i, j, _)| i / 4 == j / 4) {
        diagonal[(4 * row + column % 4) as usize] = value;
    }
    let operator = applying(poisson(0.0)).diagonal_blocks(diagonal);
    assert_eq!(operator.rows(), ROWS);
    let mut solver = Solver::from_operator(&operator, &with_faces(), &on_cpu())?;
    let _ = solves(&mut solver, &poisson(0.0));
    solver.update_operator(&applying(poisson(1.0)), Reuse::CoarseSpaces)?;
    let _ = solves(&mut solver, &poisson(1.0));

    let failing = Operator::on_host(ROWS, |_, _| Err(Error::Callback("out of order".into())));
    let outcome = Solver::from_operator(&failing, &with_faces(), &on_cpu());
    assert!(matches!(outcome, Err(Error::Callback(text)) if text.contains("out of order")));
    Ok(())
}

#[test]
fn this_process_alone_is_one_rank() -> Result<()> {
    let (ranks, entries) = (Ranks::default(), poisson(0.0));
    assert_eq!((ranks.rank(), ranks.size(), ranks.agree(Ok(7))?), (0, 1, 7));
    let (starts, columns, values) = arrays(&entries, 0..ROWS);
    let matrix = DistributedMatrix::from_arrays(&ranks, Layout::csr(), &starts, &columns, &values)?;
    let _ = solves(&mut Solver::distributed(&matrix, &with_faces(), &on_cpu())?, &entries);
    Ok(())
}

#[test]
fn errors() -> Result<()> {
    let matrix = stored(&poisson(0.0));
    let set_up = |config: Config| Solver::new(&matrix, &Elements::uniform(4), &config);
    assert_bad_input(Solver::new(&matrix, &Elements::uniform(7), &on_cpu()));
    assert_bad_input(set_up(on_cpu().tol(-1.0)));
    assert_bad_input(set_up(on_cpu())?.solve(&[1.0], &mut [0.0]));
    assert_bad_input(Config::from_toml("no-such-key = 1"));
    assert_bad_input(Config::new().set("method", "no-such-word"));

    let error = set_up(Config::new().backend(Backend::Cuda).device(999)).unwrap_err();
    assert!(error.is_resource_failure() && matches!(error, Error::Resource(_)));
    assert!(Error::Resource(String::from("no licence")).is_resource_failure());
    let error = set_up(on_cpu().memory_limit(1)).unwrap_err();
    let Error::Memory { needed, available, matrix_free_levels, .. } = error else {
        panic!("{error}")
    };
    assert!(error.is_resource_failure() && needed > 1u64 && available == 1u64);
    assert!(matrix_free_levels < ROWS);
    let Err(Error::File { path, cause, .. }) = io::read_matrix("absent.mtx") else { panic!() };
    let (path, cause): (PathBuf, String) = (path, cause);
    assert!(path.ends_with("absent.mtx") && !cause.is_empty());

    let pressed = Arc::new(AtomicBool::new(false));
    let seen = pressed.clone();
    let config = on_cpu().method(Method::Asa).interrupt(move || seen.load(Ordering::SeqCst));
    let mut solver = set_up(config)?;
    pressed.store(true, Ordering::SeqCst);
    // The question is only asked now and then, so the iterations have to take some time.
    let pause = |_| std::thread::sleep(std::time::Duration::from_millis(250));
    let outcome = solver.solve_observed(&rhs(), &mut [0.0; ROWS], pause);
    assert!(matches!(outcome, Err(Error::Interrupted)));
    Ok(())
}

#[test]
fn setup_tells_a_logger_of_its_progress() {
    struct Listener(AtomicBool);
    impl log::Log for Listener {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }
        fn log(&self, record: &log::Record) {
            self.0.fetch_or(record.target().starts_with("dgmg"), Ordering::SeqCst);
        }
        fn flush(&self) {}
    }
    static LISTENER: Listener = Listener(AtomicBool::new(false));
    log::set_logger(&LISTENER).unwrap();
    log::set_max_level(log::LevelFilter::Trace);
    set_up_and_solve(&poisson(0.0), &with_faces(), &on_cpu().method(Method::Asa));
    assert!(LISTENER.0.load(Ordering::SeqCst));
}

#[test]
fn files() -> Result<()> {
    for name in ["x.npy", "x.mtx", "x.txt"] {
        VectorFile::new(scratch(name))?.write(&rhs())?;
        assert_eq!(io::read_vector(scratch(name))?, rhs());
    }
    let written = |name, text: &str| {
        OutputFile::new(scratch(name))?.write(|file| file.write_all(text.as_bytes()))?;
        Result::Ok(scratch(name))
    };
    let (list, table) = (written("list", "2\n1\n3\n")?, written("table", "0 1\n1 2\n2 3\n")?);
    assert_eq!(io::read_block_sizes(&list)?, [2usize, 1, 3]);
    assert_eq!(io::read_element_map(&list)?, [2u32, 1, 3]);
    assert_eq!(io::read_graph(&table)?, [(0u32, 1u32), (1, 2), (2, 3)]);
    assert_eq!(io::read_vectors(&table)?, [[0.0, 1.0, 2.0], [1.0, 2.0, 3.0]]);
    assert_eq!(io::read_config(written("config", "max-iter = 5")?)?, Config::new().max_iter(5));
    let embedding = io::read_rectangular(data("embedding.npz"))?;
    assert_eq!((embedding.rows(), embedding.width(), embedding.nonzeros()), (ROWS, 49, ROWS));
    assert!(matches!(OutputFile::new(list.join("below-a-file")), Err(Error::File { .. })));
    Ok(())
}

#[cfg(feature = "faer")]
#[test]
fn faer() -> Result<()> {
    use faer::dyn_stack::{MemBuffer, MemStack};
    use faer::matrix_free::{LinOp, Precond};
    use faer::sparse::{SparseColMat, SparseRowMat, Triplet};
    use faer::{Mat, Par};

    let entries = [poisson(0.0), vec![(0, 1, 1.0)]].concat();
    let triplets = Vec::from_iter(entries.iter().map(|&(i, j, a)| Triplet::new(i, j, a)));
    let by_columns =
        SparseColMat::<u32, f64>::try_new_from_triplets(ROWS, ROWS, &triplets).unwrap();
    let by_rows = SparseRowMat::<u32, f64>::try_new_from_triplets(ROWS, ROWS, &triplets).unwrap();
    let matrix = stored(&entries);
    assert_eq!(matrix, CsrMatrix::try_from(&by_columns)?);
    assert_eq!(matrix, CsrMatrix::try_from(by_columns.as_ref())?);
    assert_eq!(matrix, CsrMatrix::try_from(&by_rows)?);
    assert_eq!(matrix, CsrMatrix::try_from(by_rows.as_ref())?);

    let mut solver = Solver::new(&matrix, &with_faces(), &on_cpu())?;
    let (b, mut expected) = (rhs(), vec![0.0; ROWS]);
    solver.precondition(&b, &mut expected)?;
    implement!(dgmg::Preconditioner => Debug + LinOp<f64> + Precond<f64> + Send + Sync);
    let cycle = solver.as_preconditioner();
    assert_eq!((cycle.nrows(), cycle.ncols()), (ROWS, ROWS));
    let (r, mut z) = (Mat::from_fn(ROWS, 1, |row, _| b[row]), Mat::zeros(ROWS, 1));
    let mut memory = MemBuffer::new(cycle.apply_scratch(1, Par::Seq));
    for apply in [LinOp::apply, LinOp::conj_apply] {
        z.fill(f64::NAN);
        apply(&cycle, z.as_mut(), r.as_ref(), Par::Seq, MemStack::new(&mut memory));
        assert!(distance(z.col_as_slice(0), &expected) < 1e-6);
    }
    cycle.finish()
}

#[cfg(feature = "sprs")]
#[test]
fn sprs() -> Result<()> {
    let by_rows = sprs::CsMat::new((2, 2), vec![0, 2, 3], vec![0, 1, 1], vec![4.0, -1.0, 3.0]);
    let matrix = CsrMatrix::from_triplets(2, &[(0, 0, 4.0), (0, 1, -1.0), (1, 1, 3.0)])?;
    assert_eq!(matrix, CsrMatrix::try_from(&by_rows)?);
    assert_eq!(matrix, CsrMatrix::try_from(&by_rows.to_csc().view())?);
    assert_eq!(matrix, CsrMatrix::try_from(&by_rows.to_other_types::<i32, f64, u64>())?);
    Ok(())
}
