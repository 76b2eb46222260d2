//! The numeric steps of a setup, kept so that an update can repeat them in place.
//!
//! A step owns the indices that the symbolic part has made for it, and its inputs and outputs. What it
//! needs only while it runs, it allocates each time.

use std::sync::Arc;

use super::Resident;
use crate::backend::Factorised;
use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::launch::{Arguments, Shape};
use crate::backend::cuda::storage::Stored;
use crate::matrix::{Matrix, Pattern};
use crate::parallel::lock;
use crate::{Error, Result};

pub type Steps = Vec<Box<dyn Fn(&Cuda) -> Factorised<()> + Send + Sync>>;

pub struct Journal {
    pub(super) gpu: Cuda,
    /// The matrix that the steps start from.
    pub(super) source: Arc<Stored>,
    pub(super) pattern: Arc<Pattern>,
    steps: Steps,
}

impl Cuda {
    /// Runs a setup. If its `matrix` is on the device, also returns the steps that were taken there.
    pub fn journalled<R>(
        &self,
        matrix: &Matrix,
        setup: impl FnOnce() -> R,
    ) -> (R, Option<Journal>) {
        struct Close<'a>(&'a Cuda);
        impl Drop for Close<'_> {
            fn drop(&mut self) {
                lock(&self.0.steps).take();
            }
        }
        *lock(&self.steps) = Some(Steps::new());
        let (_close, outcome) = (Close(self), setup());
        let steps = lock(&self.steps).take();
        let journal = Resident::of(matrix).zip(steps).map(|(resident, steps)| Journal {
            gpu: self.clone(),
            source: resident.stored.clone(),
            pattern: matrix.pattern.clone(),
            steps,
        });
        (outcome, journal)
    }

    /// Runs a step, and keeps it unless it fails.
    pub(super) fn perform(
        &self,
        step: impl Fn(&Cuda) -> Factorised<()> + Send + Sync + 'static,
    ) -> Factorised<()> {
        let outcome = step(self)?;
        Ok(outcome.inspect(|()| self.keep(step)))
    }

    /// Keeps a step whose work has been done.
    pub(super) fn keep(&self, step: impl Fn(&Cuda) -> Factorised<()> + Send + Sync + 'static) {
        if let Some(steps) = &mut *lock(&self.steps) {
            steps.push(Box::new(step));
        }
    }

    /// [`Cuda::perform`] for a step that factorises nothing.
    pub(super) fn perform_surely(
        &self,
        step: impl Fn(&Cuda) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        self.perform(move |gpu| step(gpu).map(Ok)).map(drop)
    }
}

impl Journal {
    /// Whether `matrix` is stored as the source is.
    pub fn suits(&self, matrix: &Matrix) -> bool {
        Resident::of(matrix)
            .is_some_and(|new| Arc::ptr_eq(&new.stored.structure, &self.source.structure))
    }

    /// Moves the values of a `matrix` that [suits](Self::suits) into the source, and repeats the steps.
    /// Returns the source, which takes the place of `matrix`.
    ///
    /// If a block is singular or the memory limit is reached, it returns none, and all is as it was. After
    /// an error, only `matrix` is.
    pub fn replay(&self, matrix: &Matrix) -> Result<Option<Matrix>> {
        assert!(self.suits(matrix));
        let (gpu, new) = (&self.gpu, &Resident::of(matrix).expect("it suits").stored);
        let swap = || {
            let (length, [a, b]) =
                (new.structure.length, [new, &self.source].map(|of| of.words.address()));
            // SAFETY: the arguments are the kernel's, and both matrices have so many values in f64.
            unsafe {
                gpu.launcher.launch_named(
                    "swap",
                    Shape::vector(length),
                    Arguments(length, a, b, ()),
                )
            }
        };
        let repeat = || -> Result<bool> {
            for step in &self.steps {
                if step(gpu)?.is_err() {
                    return Ok(false);
                }
            }
            gpu.context.synchronize().map(|()| true)
        };
        swap()?;
        let outcome = repeat();
        if let Ok(true) = outcome {
            return Ok(Some(Resident::matrix(gpu, &self.source, &self.pattern)));
        }
        swap()?;
        match outcome {
            // The limit stops the steps at the same place again, once they have undone what they did.
            Err(Error::Memory { .. }) => match repeat() {
                Ok(_) | Err(Error::Memory { .. }) => Ok(None),
                Err(other) => Err(other),
            },
            outcome => outcome.and_then(|_| repeat()).map(|_| None),
        }
    }
}
