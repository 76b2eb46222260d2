//! The setup of an operator. It runs on threads of its own, while the calling thread makes the products.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};

use super::Machine;
use crate::backend::{Backend, Probed, Storage};
use crate::error::refuse;
use crate::matrix::{Apply, Hints, Partition, Prober, System};
use crate::operator::Callback;
use crate::parallel::{Errand, Threads, lock};
use crate::setup::analysis::{Sample, is_symmetric_by};
use crate::setup::plan;
use crate::{Config, Error, Operator, Result, memory};

/// A matrix with fewer entries in its blocks is probed whole, which takes the fewest products.
const FEWEST_PIECEWISE: usize = 1 << 21;

/// Sets its second vector to the operator times the first, on the calling thread.
type Product = Box<dyn FnMut(&[f64], &mut [f64]) -> Result<()> + Send>;

/// The way to the calling thread, for as long as that waits for errands.
struct Caller(Arc<Mutex<Option<Sender<Errand>>>>);

impl Drop for Caller {
    fn drop(&mut self) {
        lock(&self.0).take();
    }
}

impl Machine {
    fn product(&self, callback: Callback, rows: usize) -> Result<Product> {
        let Some(gpu) = self.gpu.clone() else {
            return Ok(Box::new(move |x, y| callback.on_host(x, y)));
        };
        let (mut input, mut output) = (gpu.vector(rows)?, gpu.vector(rows)?);
        Ok(Box::new(move |x, y| {
            gpu.write(x, &mut input)?;
            gpu.combine(0.0, &mut output, [(f64::NAN, &input)])?;
            gpu.call(&callback, &input, &mut output)?;
            gpu.read(&output, y)
        }))
    }

    /// Prepares the probing of an operator.
    pub fn probing<'a>(
        &self,
        operator: &'a Operator,
        elements: (Arc<Partition>, Arc<Hints>),
        config: &Config,
    ) -> Result<Probing<'a>> {
        let callback = Callback::new(operator);
        let product = self.product(callback.clone(), operator.rows)?;
        // The product may use the caller's pool, which a setup that waits for it must not block.
        let threads = Threads::new(Some(self.threads.run(rayon::current_num_threads)))?;
        Ok(Probing { operator, elements, callback, product, threads, config: config.clone() })
    }
}

pub struct Probing<'a> {
    operator: &'a Operator,
    elements: (Arc<Partition>, Arc<Hints>),
    callback: Callback,
    product: Product,
    threads: Threads,
    config: Config,
}

impl Probing<'_> {
    /// Runs the `setup` of the system. Its matrix must not be read after that.
    pub fn run<R: Send>(self, setup: impl FnOnce(System) -> Result<R> + Send) -> Result<R> {
        let Self { operator, elements: (blocks, hints), callback, product, threads, config } = self;
        let Some(pairs) = &hints.faces else {
            refuse!("an operator needs the graph of the elements that it couples");
        };
        config.interrupt.watch_with_errands(&threads, |sender| {
            let (caller, product) =
                (Caller(Arc::new(Mutex::new(Some(sender)))), Arc::new(Mutex::new(product)));
            let (way, interrupt) = (caller.0.clone(), config.interrupt.clone());
            let apply: Apply = Box::new(move |x, y| {
                interrupt.check()?;
                let ((back, answer), product) = (mpsc::channel(), product.clone());
                let (input, mut output) = (std::mem::take(x), std::mem::take(y));
                let errand =
                    move || _ = back.send((lock(&product)(&input, &mut output), input, output));
                drop(lock(&way).as_ref().map(move |caller| caller.send(Box::new(errand))));
                // There is no answer if the product has panicked.
                let outcome;
                (outcome, *x, *y) = answer.recv().map_err(|_| Error::Interrupted)?;
                outcome
            });
            let prober = Prober::new(apply, &blocks, pairs, operator.diagonal.clone())?;
            let (matrix, nonzeros) = memory::guarded(operator.rows * blocks.max_size(), || {
                let is_piecewise = plan::probes_piecewise(&config)
                    && prober.pattern.entries() >= FEWEST_PIECEWISE
                    && blocks.max_size() > 1
                    && is_symmetric_by(prober.asymmetry(&vec![1.0; operator.rows])?);
                if !is_piecewise {
                    return Ok(prober.matrix()?.compacted());
                }
                let sample = Sample::elements(&prober.pattern);
                Probed::matrix(prober, &sample).map(|matrix| (matrix.clone(), matrix.nonzeros()))
            })?;
            setup(System {
                matrix,
                nonzeros,
                hints: hints.clone(),
                callback: Some(callback),
                is_placed: false,
            })
        })
    }
}
