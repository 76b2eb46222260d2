//! Flexible GMRES (Saad, 1993), from one restart to the next.
//!
//! ```text
//! z_j = M v_j,   w = A z_j,   h = Vᵀw,   w -= V h,   v_j+1 = w / ‖w‖
//! ```
//!
//! Classical Gram-Schmidt needs one reduction a step whatever the length of the basis, and reads the
//! basis twice. It loses orthogonality as the square of the fall in the residual, so once that is
//! large it is applied twice, which is as accurate as the modified form.

use super::monitor::{Monitor, Pause};
use super::system::{System, Vector};
use crate::Result;
use crate::backend::{Backend, Storage};

/// Beyond this many columns, growing now and then costs nothing against the orthogonalisation.
const MAX_RESERVED_COLUMNS: usize = 2000;

/// One pass of Gram-Schmidt is enough while the share that is left of the residual, times that of the
/// new vector, exceeds this.
const ONE_PASS: f64 = 1e-4;

/// The bases, and the small least-squares problem.
pub struct Gmres<B: Storage> {
    /// `v_1` and on; `v_0` takes the place of the residual.
    basis: Vec<Vector<B>>,
    directions: Vec<Vector<B>>,
    problem: LeastSquares,
    /// The inner products of the two passes.
    projections: [Vec<f64>; 2],
}

impl<B: Storage> Gmres<B> {
    /// Allocates for `restart` steps.
    pub fn new(storage: &B, rows: usize, restart: usize) -> Result<Self> {
        let vectors = || (0..restart).map(|_| storage.vector(rows)).collect::<Result<_>>();
        Ok(Self {
            basis: vectors()?,
            directions: vectors()?,
            problem: LeastSquares::with_capacity(restart),
            projections: [vec![0.0; restart + 1], vec![0.0; restart + 1]],
        })
    }

    /// A vector that holds nothing between runs.
    pub fn spare(&mut self) -> &mut Vector<B> {
        &mut self.directions[0]
    }
}

impl<B: Backend> Gmres<B> {
    /// Improves `x`, whose residual `r` has this `norm`.
    pub fn run(
        &mut self,
        system: &mut System<B>,
        x: &mut Vector<B>,
        r: &mut Vector<B>,
        norm: f64,
        monitor: &mut Monitor,
    ) -> Result<Pause> {
        let backend = system.backend;
        backend.combine(norm.recip(), r, [])?;
        self.problem.start(norm);
        let (mut pause, mut fall) = (Pause::Restart, 1.0);
        for (j, z) in self.directions.iter_mut().enumerate() {
            let (earlier, later) = self.basis.split_at_mut(j);
            let w = &mut later[0];
            let basis = || std::iter::once(&*r).chain(&*earlier);
            system.step(earlier.last().unwrap_or(r), z, w)?;

            let [first, second] = &mut self.projections;
            let (first, second) = (&mut first[..j + 2], &mut second[..j + 2]);
            backend.dots(basis().chain([&*w]).map(|v| (v, &*w)), second)?;
            // Pythagoras gives the length that the last pass will leave, unless that is very little.
            let left = |parts: &[f64]| {
                (parts[j + 1] - parts[..=j].iter().map(|h| h * h).sum::<f64>()).max(0.0).sqrt()
            };
            first.fill(0.0);
            if fall * left(second) <= ONE_PASS * second[j + 1].sqrt() {
                first.copy_from_slice(second);
                backend.combine(1.0, w, first.iter().map(|h| -h).zip(basis()))?;
                backend.dots(basis().chain([&*w]).map(|v| (v, &*w)), second)?;
            }
            let (length, second) = (left(second), &second[..=j]);

            let column = first.iter().zip(second).map(|(a, b)| a + b);
            let Some(estimate) = self.problem.extend(column, length) else {
                pause = if j == 0 { Pause::Breakdown } else { Pause::Restart };
                break;
            };
            if let Some(reason) = monitor.record(estimate) {
                pause = reason;
                break;
            }
            fall = estimate / norm;
            if system.has_drifted(fall) {
                break;
            }
            backend.combine(length.recip(), w, second.iter().map(|h| -h / length).zip(basis()))?;
        }
        backend.combine(1.0, x, self.problem.solve().iter().copied().zip(&self.directions))?;
        Ok(pause)
    }
}

/// `min ‖βe₁ - H y‖` for a Hessenberg matrix that grows by columns, by Givens rotations.
struct LeastSquares {
    /// The columns of the triangular factor, one after the other.
    triangle: Vec<f64>,
    rotations: Vec<(f64, f64)>,
    right_side: Vec<f64>,
}

impl LeastSquares {
    fn with_capacity(columns: usize) -> Self {
        let columns = columns.min(MAX_RESERVED_COLUMNS);
        Self {
            triangle: Vec::with_capacity(columns * (columns + 1) / 2),
            rotations: Vec::with_capacity(columns),
            right_side: Vec::with_capacity(columns + 1),
        }
    }

    fn start(&mut self, norm: f64) {
        self.triangle.clear();
        self.rotations.clear();
        self.right_side.clear();
        self.right_side.push(norm);
    }

    /// Adds a column, given down to the diagonal and by the entry `below` that. Returns the new
    /// minimum, or `None` if the column is of no use; no other may then follow.
    fn extend(&mut self, column: impl Iterator<Item = f64>, below: f64) -> Option<f64> {
        let (j, first) = (self.rotations.len(), self.triangle.len());
        self.triangle.extend(column);
        let column = &mut self.triangle[first..];
        for (i, &(cos, sin)) in self.rotations.iter().enumerate() {
            (column[i], column[i + 1]) =
                (cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]);
        }
        let diagonal = column[j].hypot(below);
        if !diagonal.is_normal() {
            return None;
        }
        let (cos, sin) = (column[j] / diagonal, below / diagonal);
        column[j] = diagonal;
        self.rotations.push((cos, sin));
        let remainder = -sin * self.right_side[j];
        self.right_side[j] *= cos;
        self.right_side.push(remainder);
        Some(remainder.abs())
    }

    fn solve(&mut self) -> &[f64] {
        let y = &mut self.right_side[..self.rotations.len()];
        for j in (0..y.len()).rev() {
            let column = &self.triangle[j * (j + 1) / 2..];
            y[j] /= column[j];
            for i in 0..j {
                y[i] -= column[i] * y[j];
            }
        }
        y
    }
}
