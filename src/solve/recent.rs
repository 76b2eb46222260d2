//! The initial guess from recent solutions (Fischer, 1998).
//!
//! It keeps pairs `(u, A u)` whose products are orthonormal. Of all combinations of the `u`, the one with
//! the weights `A u · b` then has the least residual. When the room is full, one reflection turns the
//! direction that only the oldest solution needs into the last pair, which is dropped.

use faer::{Col, Mat};

use super::system::{Vector, norm};
use crate::Result;
use crate::backend::{Backend, Storage};

/// A solution adds nothing if less than this share of its product is new. The same holds for this share of the
/// right-hand side, whose largest entry is near one.
const DEPENDENT: f64 = 1e-11;

pub struct Recent<B: Storage> {
    /// The `u` and the `A u`. There is room for one pair more than is kept.
    vectors: [Vec<Vector<B>>; 2],
    /// The weights that give each solution, from the oldest on. There are as many as pairs in use.
    solutions: Vec<Vec<f64>>,
}

impl<B: Storage> Recent<B> {
    /// Allocates for `count` solutions.
    pub fn new(storage: &B, rows: usize, count: usize) -> Result<Self> {
        let vectors = || (0..=count).map(|_| storage.vector(rows)).collect::<Result<_>>();
        Ok(Self { vectors: [vectors()?, vectors()?], solutions: Vec::new() })
    }

    /// Forgets all, as is needed once the matrix has changed.
    pub fn clear(&mut self) {
        self.solutions.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.solutions.is_empty()
    }
}

impl<B: Backend> Recent<B> {
    /// Sets `x` to the best combination for `b`.
    pub fn guess(&self, backend: &B, b: &Vector<B>, x: &mut Vector<B>) -> Result<()> {
        let mut weights = vec![0.0; self.solutions.len()];
        backend.dots(
            self.vectors[1][..weights.len()].iter().map(|product| (product, b)),
            &mut weights,
        )?;
        backend.combine(0.0, x, weights.into_iter().zip(&self.vectors[0]))
    }

    /// Adds an `x` whose residual for `b` is `r`, which it overwrites.
    pub fn add(&mut self, backend: &B, [x, b]: [&Vector<B>; 2], r: &mut Vector<B>) -> Result<()> {
        let count = self.solutions.len();
        let [(kept, [new, ..]), (products, [product, ..])] =
            self.vectors.each_mut().map(|all| all.split_at_mut(count))
        else {
            unreachable!("there is room for one more");
        };
        backend.combine(0.0, product, [(1.0, b), (-1.0, &*r)])?;
        let (whole, mut weights, mut parts) =
            (norm(backend, product)?, vec![0.0; count], vec![0.0; count]);
        // Recent solutions are nearly dependent, so one pass of Gram-Schmidt is not enough.
        for _ in 0..2 * count.min(1) {
            backend.dots(products.iter().map(|earlier| (earlier, &*product)), &mut parts)?;
            backend.combine(1.0, product, parts.iter().map(|part| -part).zip(&*products))?;
            weights.iter_mut().zip(&parts).for_each(|(weight, part)| *weight += part);
        }
        let left = norm(backend, product)?;
        if !(left > DEPENDENT * whole.max(1.0) && left.is_normal()) {
            return Ok(());
        }
        backend.combine(left.recip(), product, [])?;
        let terms = weights.iter().map(|weight| -weight / left).zip(&*kept);
        backend.combine(0.0, new, terms.chain([(left.recip(), x)]))?;
        self.solutions
            .push(weights.into_iter().chain([left]).map(|weight| weight / whole).collect());
        if self.solutions.len() == self.vectors[0].len() {
            self.drop_oldest(backend, r)
        } else {
            Ok(())
        }
    }

    fn drop_oldest(&mut self, backend: &B, spare: &mut Vector<B>) -> Result<()> {
        self.solutions.remove(0);
        let last = self.solutions.len();
        let needed = Mat::from_fn(last + 1, last, |pair, k| {
            self.solutions[k].get(pair).copied().unwrap_or(0.0)
        });
        // The reflection along `mirror` takes the direction that is not needed to the last axis.
        let mut mirror: Col<f64> = needed.qr().compute_Q().col(last).to_owned();
        mirror[last] += mirror[last].signum();
        mirror /= mirror.norm_l2();
        for all in &mut self.vectors {
            backend.combine(0.0, spare, mirror.iter().copied().zip(&*all))?;
            for (vector, part) in all[..last].iter_mut().zip(mirror.iter()) {
                backend.combine(1.0, vector, [(-2.0 * part, &*spare)])?;
            }
        }
        let reflected = &needed - 2.0 * &mirror * (mirror.transpose() * &needed);
        self.solutions = reflected
            .col_iter()
            .map(|weights| weights.iter().take(last).copied().collect())
            .collect();
        Ok(())
    }
}
