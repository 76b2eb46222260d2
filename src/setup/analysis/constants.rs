//! Finds the constant functions in a basis that the user has not named.
//!
//! Away from the boundary, diffusion and transport map a constant to zero. Few layouts of its
//! coefficients are in use, so each is tried.

use std::cmp::Reverse;

use crate::matrix::{Partition, SplitView};
use crate::real::Real;

/// The most fields of a system, such as the displacements of elasticity.
const MAX_FIELDS: usize = 6;

/// The largest [`leak`] of a constant. A mass term that leaks more makes the system easy for the
/// smoother alone.
const LEAK: f64 = 0.2;

/// The leak of a matrix that was assembled or stored in single precision.
const ROUND_OFF: f64 = 1e-6;

/// A layout that leaks at most this many times as much as the best one fits about as well. Where a
/// mass term couples the fields, as in the stages of a Runge-Kutta method, their leaks differ.
const AS_GOOD: f64 = 10.0;

/// The leak is measured on this many elements. A sample starts at its centre, so they lie inside.
const CENTRAL_ELEMENTS: usize = 48;

/// Where the constant of each field is among the unknowns of an element.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub fields: usize,
    /// Whether the unknowns alternate between the fields, rather than come field by field.
    pub interleaved: bool,
    /// Whether the first basis function is the constant, and not the sum of all.
    pub modal: bool,
}

impl Layout {
    /// The layout with the most fields whose constants `sample` maps to zero about as well as any.
    /// A looser test would not do: under a large penalty, every continuous function comes near.
    /// The user may have given the number of `fields`.
    pub fn find(sample: &SplitView<f64>, scaling: &[f64], fields: Option<usize>) -> Option<Self> {
        let (blocks, mut found) = (&sample.pattern.rows, Vec::new());
        let divides =
            |&fields: &usize| (0..blocks.count()).all(|i| blocks.size(i).is_multiple_of(fields));
        let counts = fields.map_or(1..=MAX_FIELDS, |given| given..=given);
        for layout in counts.filter(divides).flat_map(Self::all) {
            let constants = (0..layout.fields).map(|field| layout.constant(field, blocks));
            let mut leaks = constants.map(|constant| leak(sample, scaling, &constant));
            let worst = leaks.try_fold(0.0, |worst, leak| (leak < LEAK).then_some(leak.max(worst)));
            found.extend(worst.map(|worst| (worst, layout)));
        }
        found.sort_by(|a, b| a.0.total_cmp(&b.0));
        let allowed = AS_GOOD * found.first()?.0 + ROUND_OFF;
        let good = found.into_iter().filter(|&(leak, _)| leak <= allowed);
        good.map(|(_, layout)| layout).min_by_key(|layout| Reverse(layout.fields))
    }

    /// The layouts of so many fields.
    pub fn all(fields: usize) -> impl Iterator<Item = Self> {
        let kinds = [(false, false), (false, true), (true, false), (true, true)].into_iter();
        // One field has nothing to take turns with.
        let kinds = kinds.filter(move |kind| fields > 1 || !kind.0);
        kinds.map(move |(interleaved, modal)| Self { fields, interleaved, modal })
    }

    /// The positions of a field's unknowns in an element of this size.
    pub fn unknowns(self, field: usize, size: usize) -> impl Iterator<Item = usize> {
        let each = size / self.fields;
        let (first, step) = if self.interleaved { (field, self.fields) } else { (field * each, 1) };
        (first..).step_by(step).take(each)
    }

    /// The function that is one in this field, and zero in the others.
    pub fn constant<T: Real>(self, field: usize, blocks: &Partition) -> Vec<T> {
        let mut values = vec![T::ZERO; blocks.unknowns()];
        for block in 0..blocks.count() {
            let unknowns = self.unknowns(field, blocks.size(block));
            for unknown in unknowns.take(if self.modal { 1 } else { usize::MAX }) {
                values[blocks.start(block) + unknown] = T::from_f64(1.0);
            }
        }
        values
    }
}

/// `‖Σ A_ij x_j‖ / ‖A_ii x_i‖` inside the mesh. The lowest decile leaves out the boundary.
fn leak(sample: &SplitView<f64>, scaling: &[f64], x: &[f64]) -> f64 {
    let (pattern, mut products) = (sample.pattern, sample.products::<1>());
    let of_element = |element: usize| {
        products.multiply(element, x.as_chunks().0, |_| true);
        let blocks = &pattern.blocks[element];
        let diagonal = blocks.binary_search(&(element as u32)).ok()?;
        let (mut left, mut whole) = (0.0, 0.0);
        for (i, factor) in scaling[pattern.rows.range(element)].iter().enumerate() {
            let sum: f64 = (0..blocks.len()).map(|position| products.at(position)[i][0]).sum();
            left += (factor * sum).powi(2);
            whole += (factor * products.at(diagonal)[i][0]).powi(2);
        }
        Some((left / whole).sqrt()).filter(|leak| leak.is_finite())
    };
    let central = 0..pattern.rows.count().min(CENTRAL_ELEMENTS);
    let mut leaks: Vec<f64> = central.filter_map(of_element).collect();
    leaks.sort_by(f64::total_cmp);
    leaks.get(leaks.len() / 10).copied().unwrap_or(f64::INFINITY)
}
