//! `PᵀAP` on the device. The host finds the patterns.

use std::sync::Arc;

use super::Resident;
use super::fill::Tiles;
use crate::backend::cuda::gpu::Cuda;
use crate::backend::cuda::storage::Stored;
use crate::backend::cuda::structure::Structure;
use crate::matrix::{Arrangement, Jagged, Matrix, Pattern};
use crate::{Precision, Result};

impl Cuda {
    /// Returns `P`, `Pᵀ` and `PᵀAP` for the arranged `operator`. `on_face` is as for
    /// [`Numeric::galerkin_of_functions`](crate::backend::Numeric::galerkin_of_functions).
    pub(super) fn triple_product(
        &self,
        (operator, pattern): (&Arc<Stored>, &Arc<Pattern>),
        arrangement: Option<&Arrangement>,
        prolongation: &Matrix,
        on_face: Option<usize>,
    ) -> Result<[Matrix; 3]> {
        let (functions, arranged) =
            (&*prolongation.pattern, arrangement.map_or(pattern, |new| &new.pattern));
        assert!(arranged.columns == functions.rows);
        let (transposed, middle) = (
            Arc::new(functions.transposed()),
            Pattern::of_products(&[[arranged, functions]], false),
        );
        let narrow = on_face.map(|on_face| reach(arranged, functions, on_face));
        let coarse = Arc::new(Pattern::of_products(
            &[[&transposed, narrow.as_ref().unwrap_or(&middle)]],
            false,
        ));

        let right = match Resident::of(prolongation) {
            Some(resident) => resident.stored.clone(),
            None => Stored::upload::<f64>(self, prolongation)?,
        };
        let left = Stored::zeros(self, &Structure::of(self, &transposed)?, Precision::F64)?;
        self.copy_transposed(&left, &right)?;
        let product = Stored::zeros(self, &Structure::of(self, &coarse)?, Precision::F64)?;
        let matrices = [
            Resident::beside(self, &right, prolongation),
            Resident::matrix(self, &left, &transposed),
            Resident::matrix(self, &product, &coarse),
        ];
        let (maps, factor) =
            (self.maps(pattern, arrangement)?, arrangement.map_or(1.0, |new| new.factor));
        let (operator, middle) = (operator.clone(), Structure::of(self, &middle)?);
        self.perform_surely(move |gpu| {
            let middle = Stored::zeros(gpu, &middle, Precision::F64)?;
            // SAFETY: the blocks of each left factor are the block rows of the right one.
            unsafe {
                gpu.product(
                    ([&middle, &operator, &right], Tiles::of(&middle)),
                    maps.each_ref(),
                    [0.0, factor],
                )?;
                gpu.product(
                    ([&product, &left, &middle], Tiles::of(&product)),
                    [&None; 2],
                    [0.0, 1.0],
                )
            }
        })?;
        Ok(matrices)
    }
}

/// For each element, the functions that its own are coupled to. Those of a neighbour add none if the two
/// share all functions on their face, since any other pair has one that vanishes there.
fn reach(operator: &Pattern, functions: &Pattern, on_face: usize) -> Pattern {
    let list = |(): &mut (), element: usize, list: &mut Vec<u32>| {
        let own = &functions.blocks[element];
        list.extend(own);
        for theirs in
            operator.blocks[element].iter().map(|&other| &functions.blocks[other as usize])
        {
            if theirs.iter().filter(|function| own.contains(function)).count() < on_face {
                list.extend(theirs);
                list.sort_unstable();
                list.dedup();
            }
        }
    };
    let blocks = Jagged::build(functions.rows.count(), || (), list);
    Pattern::new(functions.rows.clone(), functions.columns.clone(), blocks)
}
