//! What the tests of the methods share.

use std::sync::Arc;

use super::fine::{Fine, Settings};
use super::smoothing::patches::factorise;
use crate::Precision;
use crate::matrix::{Colouring, Fill, Matrix, Order, Patches};
use crate::random::Seed;

/// A finest level in its natural order.
pub fn fine(matrix: &Matrix, precision: Precision) -> Fine {
    let settings = Settings {
        tiles: false,
        precision,
        order: Order::Natural,
        seed: Seed(0),
        damping: 1.0,
        power_iterations: 3,
        given_dimension: None,
        dimension: Default::default(),
        budget: None,
        interrupt: Default::default(),
    };
    Fine::new(matrix.clone(), matrix.diagonal_scaling(), 0, settings.into())
}

pub fn exact_patches(matrix: &Matrix, colouring: Arc<Colouring>) -> Patches {
    factorise(matrix, colouring, |_| Fill::Complete, None, Precision::F64).unwrap().unwrap()
}
