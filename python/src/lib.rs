//! `dgmg._native`: flat arrays in, JSON out. The package around it is what users see.

mod arrays;
mod errors;
mod operator;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::{Mutex, TryLockError};

use dgmg::{
    Config, CsrMatrix, DeviceMatrix, DeviceSlice, DistributedMatrix, Elements, Error, Index,
    Layout, Progress, Reuse, SolveOptions,
};
use pyo3::buffer::Element;
use pyo3::prelude::*;

use self::arrays::{Device, Host, Indices, Vectors};
use self::errors::{InputError, Raised, ResourceError, translate};
use self::operator::Applied;

/// Runs `work` with the GIL released, and without any floating-point traps of the program's.
fn detach<R: Send>(py: Python, work: impl FnOnce() -> R + Send) -> R {
    py.detach(|| dgmg::without_traps(work))
}

/// The ranks of a communicator, made from its Fortran handle.
#[pyclass(frozen)]
struct Ranks(dgmg::Ranks);

#[pymethods]
impl Ranks {
    #[new]
    fn new(py: Python, handle: i32) -> PyResult<Self> {
        // SAFETY: the package has it from a communicator of mpi4py's, which it holds meanwhile.
        detach(py, || unsafe { dgmg::Ranks::from_fortran(handle) }).map(Self).map_err(translate)
    }

    /// `failure` is this rank's message, and whether the machine is its cause.
    fn agree(&self, py: Python, failure: Option<(String, bool)>) -> PyResult<()> {
        let outcome = match failure {
            Some((text, true)) => Err(Error::Resource(text)),
            Some((text, false)) => Err(Error::Input(text)),
            None => Ok(()),
        };
        detach(py, || self.0.agree(outcome)).map_err(translate)
    }
}

/// A matrix that has been copied and checked.
#[pyclass(frozen)]
struct Matrix(Form);

enum Form {
    Whole(CsrMatrix),
    OnDevice(DeviceMatrix),
    Distributed(DistributedMatrix),
    Applied(Applied),
}

impl Form {
    fn new<I: Index + Element>(
        ranks: Option<&Ranks>,
        layout: Layout,
        [starts, columns]: [&Host<I>; 2],
        values: &[f64],
    ) -> dgmg::Result<Self> {
        let (starts, columns) = (starts.entries(), columns.entries());
        match ranks {
            None => CsrMatrix::from_arrays(layout, starts, columns, values).map(Self::Whole),
            Some(Ranks(ranks)) => {
                DistributedMatrix::from_arrays(ranks, layout, starts, columns, values)
                    .map(Self::Distributed)
            }
        }
    }

    fn on_device<I: Index>(
        ranks: Option<&Ranks>,
        layout: Layout,
        [starts, columns, values]: &[Device; 3],
    ) -> dgmg::Result<Self> {
        let (starts, columns, config) = (starts.slice::<I>(), columns.slice::<I>(), &Config::new());
        match ranks {
            None => DeviceMatrix::from_arrays(layout, starts, columns, values.slice(), config)
                .map(Self::OnDevice),
            Some(Ranks(ranks)) => DistributedMatrix::from_device_arrays(
                ranks,
                layout,
                starts,
                columns,
                values.slice(),
                config,
            )
            .map(Self::Distributed),
        }
    }
}

#[pymethods]
impl Matrix {
    #[new]
    fn new(
        py: Python,
        size: usize,
        indices: Indices,
        values: Host<f64>,
        ranks: Option<&Ranks>,
        threads: Option<&str>,
    ) -> PyResult<Self> {
        let (layout, values) = (Layout::block_csr(size), values.entries());
        let copy = || match &indices {
            Indices::Narrow(starts, columns) => Form::new(ranks, layout, [starts, columns], values),
            Indices::Wide(starts, columns) => Form::new(ranks, layout, [starts, columns], values),
        };
        // Ranks copy on one thread each. So does a bad number of threads, which the solver refuses.
        let config = threads.map_or(Ok(Config::new()), |count| Config::new().set("threads", count));
        let copy = || match config.ok().filter(|_| ranks.is_none()) {
            Some(config) => config.on_threads(copy),
            None => copy(),
        };
        detach(py, copy).map(Self).map_err(translate)
    }

    /// From the row starts, the columns and the values on a device. The indices have 64 bits if they
    /// are `wide`.
    #[staticmethod]
    fn on_device(
        py: Python,
        size: usize,
        arrays: [Device; 3],
        wide: bool,
        ranks: Option<&Ranks>,
    ) -> PyResult<Self> {
        let copy = if wide { Form::on_device::<i64> } else { Form::on_device::<i32> };
        detach(py, || copy(ranks, Layout::block_csr(size), &arrays)).map(Self).map_err(translate)
    }

    #[staticmethod]
    fn applied(
        rows: usize,
        product: Py<PyAny>,
        on_device: bool,
        diagonal: Option<Host<f64>>,
    ) -> Self {
        let diagonal = diagonal.map(|blocks| blocks.entries().to_vec());
        Self(Form::Applied(Applied { rows, product: product.into(), on_device, diagonal }))
    }
}

#[derive(FromPyObject)]
enum Sizes {
    Uniform(usize),
    Listed(Vec<usize>),
}

/// The sizes of the elements or their map, their graph, and the near-null and the null vectors.
type Mesh = (Option<Sizes>, Option<Vec<u32>>, Option<Vec<(u32, u32)>>, [Vec<Host<f64>>; 2]);

/// `tol`, `abs_tol` and `max_iter`.
type Limits = (Option<f64>, Option<f64>, Option<usize>);

#[pyclass(frozen)]
struct Solver {
    solver: Mutex<dgmg::Solver>,
    raised: Raised,
}

impl Solver {
    /// Works on the solver with the GIL released.
    fn with<R: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut dgmg::Solver) -> dgmg::Result<R> + Send,
    ) -> PyResult<R> {
        let mut solver = self.solver.try_lock().map_err(|cause| {
            ResourceError::new_err(match cause {
                TryLockError::WouldBlock => "the solver is in use by another call",
                TryLockError::Poisoned(_) => "the solver has had an internal error",
            })
        })?;
        let solver = &mut *solver;
        self.raised.or(detach(py, || work(solver)))
    }
}

#[pymethods]
impl Solver {
    #[new]
    fn new(
        py: Python,
        matrix: &Matrix,
        mesh: Mesh,
        parameters: Vec<(String, String)>,
        file: Option<PathBuf>,
    ) -> PyResult<Self> {
        let (sizes, map, graph, vectors) = mesh;
        let [near_null, null_space] =
            vectors.map(|all| all.iter().map(|vector| vector.entries().to_vec()).collect());
        let mut elements = match sizes {
            None => map.map_or_else(Elements::detect, Elements::from_map),
            Some(Sizes::Uniform(size)) => Elements::uniform(size),
            Some(Sizes::Listed(sizes)) => Elements::with_sizes(sizes),
        }
        .near_null(near_null)
        .null_space(null_space);
        if let Some(pairs) = graph {
            elements = elements.graph(pairs);
        }
        let raised = Raised::default();
        let solver = detach(py, || {
            let start = Config::new().interrupt(raised.signals());
            let config = parameters.iter().try_fold(start, |all, (key, value)| all.set(key, value));
            match (&matrix.0, file) {
                (Form::Whole(a), Some(path)) => dgmg::Solver::load(path, a, &elements, &config?),
                (Form::Whole(a), None) => dgmg::Solver::new(a, &elements, &config?),
                (Form::OnDevice(a), Some(path)) => {
                    dgmg::Solver::load(path, &a.download()?, &elements, &config?)
                }
                (Form::OnDevice(a), None) => dgmg::Solver::from_device(a, &elements, &config?),
                (Form::Applied(_), Some(_)) => {
                    Err(Error::Input("the setup of an operator cannot be loaded".into()))
                }
                (Form::Applied(a), None) => {
                    dgmg::Solver::from_operator(&a.operator(&raised), &elements, &config?)
                }
                (Form::Distributed(a), _) => {
                    dgmg::Solver::distributed(a, &elements, &a.ranks().agree(config)?)
                }
            }
        });
        Ok(Self { solver: Mutex::new(raised.or(solver)?), raised })
    }

    fn solve(
        &self,
        py: Python,
        mut vectors: Vectors,
        limits: Limits,
        zero_guess: bool,
        callback: Option<Py<PyAny>>,
    ) -> PyResult<String> {
        let ((tol, abs_tol, max_iter), mut options) = (limits, SolveOptions::new());
        if zero_guess {
            options = options.zero_guess();
        }
        options = tol.into_iter().fold(options, SolveOptions::tol);
        options = abs_tol.into_iter().fold(options, SolveOptions::abs_tol);
        options = max_iter.into_iter().fold(options, SolveOptions::max_iter);
        if let Some(callback) = &callback {
            options = options.callback(|now: Progress| {
                let facts = (now.iteration, now.relative_residual, now.right_hand_side);
                match self.raised.stops(|py| callback.bind(py).call1(facts)?.is_truthy()) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            });
        }
        let reports = self.with(py, |solver| match &mut vectors {
            Vectors::Host(b, x) => {
                let x = solver.ranks().agree(x.output(b))?;
                solver.solve_with(b.entries(), x, options)
            }
            // Other ranks may have host arrays, whose check this rank must join.
            Vectors::Device(b, x) => {
                let x = solver.ranks().agree(Ok(x.slice()))?;
                solver.solve_on_device(b.slice(), x, options)
            }
        })?;
        Ok(serde_json::json!(reports).to_string())
    }

    fn precondition(&self, py: Python, mut vectors: Vectors) -> PyResult<()> {
        self.with(py, |solver| match &mut vectors {
            Vectors::Host(r, z) => {
                let z = solver.ranks().agree(z.output(r))?;
                solver.precondition(r.entries(), z)
            }
            Vectors::Device(r, z) => {
                let z = solver.ranks().agree(Ok(z.slice()))?;
                solver.precondition_on_device(r.slice(), z)
            }
        })
    }

    fn update(&self, py: Python, matrix: &Matrix, keep: &str) -> PyResult<()> {
        let reuse = match keep {
            "preconditioner" => Ok(Reuse::Preconditioner),
            "coarse-spaces" => Ok(Reuse::CoarseSpaces),
            "nothing" => Ok(Reuse::Nothing),
            _ => Err(Error::Input(format!(
                "keep is {keep:?}, but must be preconditioner, coarse-spaces or nothing"
            ))),
        };
        self.with(py, |solver| match (&matrix.0, solver.ranks().agree(reuse)?) {
            (Form::Whole(matrix), reuse) => solver.update(matrix, reuse),
            (Form::OnDevice(matrix), reuse) => solver.update_from_device(matrix, reuse),
            (Form::Applied(applied), reuse) => {
                solver.update_operator(&applied.operator(&self.raised), reuse)
            }
            (Form::Distributed(matrix), reuse) => solver.update_distributed(matrix, reuse),
        })
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        self.with(py, |solver| solver.save(path))
    }

    fn summary(&self, py: Python) -> PyResult<String> {
        self.with(py, |solver| Ok(serde_json::json!(solver.summary()).to_string()))
    }

    fn table(&self, py: Python) -> PyResult<String> {
        self.with(py, |solver| Ok(solver.to_string()))
    }
}

/// The bytes of a device array.
#[pyfunction]
fn download(py: Python, array: Device) -> PyResult<Vec<u8>> {
    detach(py, || DeviceSlice::<u8>::download(&array.slice(), &Config::new())).map_err(translate)
}

#[pymodule]
#[pyo3(name = "_native")]
fn native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("InputError", module.py().get_type::<InputError>())?;
    module.add("ResourceError", module.py().get_type::<ResourceError>())?;
    module.add_class::<Ranks>()?;
    module.add_class::<Matrix>()?;
    module.add_class::<Solver>()?;
    module.add_function(wrap_pyfunction!(download, module)?)
}
