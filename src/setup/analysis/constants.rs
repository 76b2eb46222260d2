//! Finds the constant functions in a basis that the user has not named.
//!
//! Away from the boundary, diffusion and transport map a constant to zero. Few layouts of its
//! coefficients are in use, so each is tried.

use std::cmp::Reverse;

use crate::matrix::{Partition, SplitView};
use crate::real::Real;

/// The most fields of a system, such as the displacements of elasticity.
const MAX_FIELDS: usize = 6;

/// The share of its own block's product that the neighbours may leave of a constant. A mass term
/// that leaves more makes the system easy for the smoother alone.
const LEAK: f64 = 0.2;

/// What a matrix that was assembled or stored in single precision leaves.
const ROUND_OFF: f64 = 1e-6;

/// Where the constant of each field is among the unknowns of an element.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub fields: usize,
    /// Whether the fields take turns, and not each has its unknowns together.
    pub interleaved: bool,
    /// Whether the first basis function is the constant, and not the sum of all.
    pub modal: bool,
}

impl Layout {
    /// The layout with the most fields whose constants `sample` maps to zero about as well as any.
    /// Less would not do: under a large penalty, every continuous function comes near.
    pub fn find(sample: &SplitView<f64>, scaling: &[f64]) -> Option<Self> {
        let (blocks, mut found) = (&sample.pattern.rows, Vec::new());
        let divides = |&fields: &usize| {
            (0..blocks.count()).all(|own| blocks.size(own).is_multiple_of(fields))
        };
        for fields in (1..=MAX_FIELDS).filter(divides) {
            let kinds = [(false, false), (false, true), (true, false), (true, true)];
            // One field has nothing to take turns with.
            for (interleaved, modal) in kinds.into_iter().filter(|kind| fields > 1 || !kind.0) {
                let layout = Self { fields, interleaved, modal };
                let mut leaks =
                    (0..fields).map(|own| leak(sample, scaling, &layout.constant(own, blocks)));
                let worst =
                    leaks.try_fold(0.0, |worst, leak| (leak < LEAK).then_some(leak.max(worst)));
                found.extend(worst.map(|worst| (worst, layout)));
            }
        }
        found.sort_by(|a, b| a.0.total_cmp(&b.0));
        let allowed = 3.0 * found.first()?.0 + ROUND_OFF;
        let good = found.into_iter().filter(|own| own.0 <= allowed).map(|own| own.1);
        good.min_by_key(|layout| Reverse(layout.fields))
    }

    /// The function that is one in this field, and zero in the others.
    pub fn constant<T: Real>(self, field: usize, blocks: &Partition) -> Vec<T> {
        let mut values = vec![T::ZERO; blocks.unknowns()];
        for block in 0..blocks.count() {
            let own = &mut values[blocks.range(block)];
            let each = own.len() / self.fields;
            let (first, step) =
                if self.interleaved { (field, self.fields) } else { (field * each, 1) };
            own.iter_mut()
                .skip(first)
                .step_by(step)
                .take(if self.modal { 1 } else { each })
                .for_each(|x| *x = T::from_f64(1.0));
        }
        values
    }

    /// The kind of basis, in a word.
    pub fn basis(self) -> &'static str {
        if self.modal { "modal" } else { "nodal" }
    }
}

/// `‖Σ A_ij x_j‖ / ‖A_ii x_i‖` in an element that is well inside the mesh.
fn leak(sample: &SplitView<f64>, scaling: &[f64], x: &[f64]) -> f64 {
    let (pattern, mut products) = (sample.pattern, sample.products::<1>());
    let of_element = |element: usize| {
        products.multiply(element, x.as_chunks().0, |_| true);
        let blocks = &pattern.blocks[element];
        let own = blocks.binary_search(&(element as u32)).ok()?;
        let (mut left, mut whole) = (0.0, 0.0);
        for (i, unit) in scaling[pattern.rows.range(element)].iter().enumerate() {
            let sum: f64 = (0..blocks.len()).map(|position| products.at(position)[i][0]).sum();
            left += (unit * sum).powi(2);
            whole += (unit * products.at(own)[i][0]).powi(2);
        }
        Some((left / whole).sqrt()).filter(|leak| leak.is_finite())
    };
    // A sample starts at its centre.
    let mut leaks: Vec<f64> = (0..pattern.rows.count().min(48)).filter_map(of_element).collect();
    leaks.sort_by(f64::total_cmp);
    leaks.get(leaks.len() / 10).copied().unwrap_or(f64::INFINITY)
}
