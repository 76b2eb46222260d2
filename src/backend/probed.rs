//! The setup of an operator whose whole matrix never exists.
//!
//! One pass over its columns keeps the diagonal blocks, a sample of rows and a few numbers for each row and
//! block. All else that the method `vertex` asks is answered by more products. Any other step gets the whole
//! matrix, by another pass.

use std::any::Any;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

use faer::{ColRef, MatRef};

use super::cpu::{HOST, weights_of_rows};
use super::{Addend, Backend, Factorised, Numeric, Power, Reader, Storage};
use crate::Result;
use crate::hierarchy::Transfer;
use crate::matrix::{
    Arrangement, Compressed, CsrMatrix, Jagged, Matrix, PADDING, Partition, Pattern, Prober,
    Remote, Survey,
};
use crate::parallel::{self, lock};
use crate::real::Values;

pub struct Probed {
    prober: Prober,
    /// The diagonal blocks, with one copy of those that are equal.
    diagonal: Matrix,
    /// The panels of the sample.
    panels: BTreeMap<usize, Vec<f64>>,
    /// The largest magnitude in each row, and the square of the Frobenius norm of each block.
    maxima: Vec<f64>,
    squares: Vec<f64>,
    nonzeros: usize,
    whole: OnceLock<Values>,
    /// Makes other threads wait for one pass.
    probing: Mutex<()>,
}

impl Probed {
    /// Makes the first pass, which keeps the block rows of the `sample`.
    pub fn matrix(prober: Prober, sample: &[u32]) -> Result<Matrix> {
        let pattern = prober.pattern.clone();
        let (Pattern { rows, blocks, .. }, diagonal) =
            (&*pattern, Arc::new(Pattern::diagonal(&pattern.rows)));
        let empty = |&row: &u32| (row as usize, vec![0.0; pattern.panel_range(row as usize).len()]);
        let (mut panels, mut values) = (
            BTreeMap::from_iter(sample.iter().map(empty)),
            parallel::zeros(diagonal.entries() + PADDING),
        );
        let (mut maxima, mut squares, mut nonzeros) =
            (vec![0.0f64; rows.unknowns()], vec![0.0; blocks.items.len()], 0);
        prober.for_each_column(&mut |place @ [row, element, k], column| {
            if row == element {
                values[diagonal.panel_starts[row] + k * column.len()..][..column.len()]
                    .copy_from_slice(column);
            }
            if let Some(panel) = panels.get_mut(&row) {
                panel[prober.offset(place)..][..column.len()].copy_from_slice(column);
            }
            let at = blocks.starts[row]
                + blocks[row].partition_point(|&other| (other as usize) < element);
            squares[at] += ColRef::from_slice(column).squared_norm_l2();
            nonzeros += column.iter().filter(|entry| **entry != 0.0).count();
            let pairs = maxima[rows.range(row)].iter_mut().zip(column);
            pairs.for_each(|(most, entry)| {
                *most = if entry.abs() > *most { entry.abs() } else { *most }
            });
        })?;
        let diagonal = Matrix::from_padded(diagonal, values);
        let diagonal = Compressed::of(&diagonal).map_or(diagonal, |compressed| compressed.matrix);
        let (whole, probing) = Default::default();
        let probed = Self { prober, diagonal, panels, maxima, squares, nonzeros, whole, probing };
        Ok(Matrix {
            pattern,
            columns: None,
            values: Values::Remote(Arc::new(probed)),
            off_diagonal: None,
        })
    }

    /// The operator behind a matrix, unless that has been probed whole.
    pub fn of(matrix: &Matrix) -> Option<&Self> {
        (matrix.remote()? as &dyn Any)
            .downcast_ref()
            .filter(|probed: &&Self| probed.whole.get().is_none())
    }

    /// The matrix of the blocks `Φᵢᵀ Aᵢⱼ Φⱼ`, with the `count` columns of `Φ` from the `table` for each size.
    fn projected<'a>(&self, count: usize, table: &dyn Fn(usize) -> &'a [f64]) -> Result<Matrix> {
        let blocks = &self.prober.pattern.blocks;
        let rows = Arc::new(Partition::regular(count * blocks.count(), count));
        let mut values = vec![0.0; blocks.items.len() * count * count];
        let function = |k: usize, x: &mut [f64]| {
            table(x.len()).chunks(x.len()).nth(k).map(|column| x.copy_from_slice(column)).is_some()
        };
        self.prober.for_each_product(&function, &mut |[row, element, k], product| {
            let at = blocks.starts[row]
                + blocks[row].partition_point(|&other| (other as usize) < element);
            let functions =
                MatRef::from_column_major_slice(table(product.len()), product.len(), count);
            for (entry, function) in
                values[(at * count + k) * count..].iter_mut().zip(functions.col_iter())
            {
                *entry = function.transpose() * ColRef::from_slice(product);
            }
        })?;
        Ok(Matrix::from_panels(Pattern::new(rows.clone(), rows, Jagged::clone(blocks)), values))
    }
}

/// The unit vectors, as the table of elements of this size.
fn identity(size: usize) -> Vec<Vec<f64>> {
    let mut tables = vec![Vec::new(); size];
    tables
        .push(Vec::from_iter((0..size * size).map(|at| f64::from(u8::from(at % (size + 1) == 0)))));
    tables
}

impl Numeric for Probed {
    fn diagonal_scaling(&self, _: &Matrix) -> Result<Vec<f64>> {
        Ok(self.diagonal.diagonal_scaling())
    }

    fn row_weights(&self, matrix: &Matrix, contrast: f64) -> Result<Option<Matrix>> {
        weights_of_rows(matrix.ranks(), &self.diagonal.diagonal(), contrast, &|| {
            self.maxima.clone()
        })
    }

    fn asymmetry(&self, _: &Matrix, _: Option<&[f64]>) -> Result<[f64; 2]> {
        self.prober.asymmetry(&self.diagonal.diagonal_scaling())
    }

    /// The diagonal blocks stand in for all terms.
    fn leak(&self, _: &Matrix, x: &[f64]) -> Result<(Vec<f64>, f64)> {
        let mut sums = Vec::new();
        self.prober.multiply(&mut x.to_vec(), &mut sums)?;
        sums.iter_mut()
            .zip(self.diagonal.diagonal_scaling())
            .for_each(|(sum, scale)| *sum *= scale);
        Ok((sums, HOST.leak(&self.diagonal, x)?.1))
    }

    fn condensed(&self, Matrix { pattern, .. }: &Matrix, step: usize) -> Result<CsrMatrix> {
        let (blocks, rows) = (&pattern.blocks, (0..pattern.rows.count()).step_by(step));
        let norms = Vec::from_iter(
            rows.clone()
                .flat_map(|row| &self.squares[blocks.range(row)])
                .map(|square| square.sqrt()),
        );
        Ok(CsrMatrix::from_parts(
            blocks.count(),
            Jagged::from_iter(rows.map(|row| blocks[row].iter().copied())),
            norms,
        ))
    }

    fn project(
        &self,
        _: &Matrix,
        (tables, count): (&[Vec<f64>], usize),
        factor: f64,
        read: Reader,
    ) -> Result<Jagged<[u32; 2]>> {
        HOST.project(
            &self.projected(count, &|size| &tables[size])?,
            (&identity(count), count),
            factor,
            read,
        )
    }

    fn galerkin_of_functions(
        &self,
        operator: &Matrix,
        arrangement: Option<&Arrangement>,
        functions: Matrix,
        on_face: Option<usize>,
    ) -> Result<(Transfer, Matrix)> {
        let Some(tabulated) = functions.tabulation().filter(|_| arrangement.is_none()) else {
            return HOST.galerkin_of_functions(operator, arrangement, functions, on_face);
        };
        // In the basis of the tables, the functions only pick unknowns.
        let Pattern { columns, blocks, .. } = &*functions.pattern;
        let count = functions.pattern.width(0);
        let projected = self.projected(count, &|size| &tabulated.tables[size])?;
        let pattern =
            Pattern::new(projected.pattern.rows.clone(), columns.clone(), Jagged::clone(blocks));
        let picks = Matrix::tabulated(pattern.into(), &identity(count), &tabulated.choices);
        let (transfer, coarse) = HOST.galerkin_of_functions(&projected, None, picks, on_face)?;
        Ok((Transfer { prolongation: functions, ..transfer }, coarse))
    }

    fn jacobi_inverse(
        &self,
        _: &Matrix,
        power: Power,
        steps: [usize; 2],
    ) -> Factorised<(Matrix, [f64; 2])> {
        let inverse = match self.diagonal.inverse_diagonal() {
            Ok(inverse) => inverse,
            Err(block) => return Ok(Err(block)),
        };
        let (solver, mut x, mut product) =
            (HOST.matrix::<f64>(&inverse)?, power.start(), Vec::new());
        let radii = Power::iterate(steps, |scale| {
            if let Some(scale) = scale {
                self.prober.multiply(&mut x, &mut product)?;
                HOST.multiply(scale, &solver, &product, Addend::Zero, &mut x)?;
            }
            Ok(x.iter()
                .zip(power.scaling)
                .map(|(x, scale)| (x / scale).powi(2))
                .sum::<f64>()
                .sqrt())
        })?;
        Ok(Ok((inverse, radii)))
    }
}

impl Remote for Probed {
    fn entries(&self) -> usize {
        self.nonzeros
    }

    fn at_hand(&self) -> Option<&Values> {
        self.whole.get()
    }

    fn values(&self) -> Result<&Values> {
        let _turn = lock(&self.probing);
        if self.whole.get().is_none() {
            _ = self.whole.set(self.prober.matrix()?.values);
        }
        Ok(self.whole.wait())
    }

    fn was_downloaded(&self) -> bool {
        self.whole.get().is_some()
    }

    fn panel(&self, block_row: usize) -> Result<Cow<'_, [f64]>> {
        match self.panels.get(&block_row) {
            Some(panel) => Ok(panel.into()),
            None => Ok(self.values()?.get(self.prober.pattern.panel_range(block_row))),
        }
    }

    fn scalar_rows(&self) -> Result<Option<CsrMatrix>> {
        Ok(None)
    }

    fn survey(&self) -> Result<Survey> {
        unreachable!("only a matrix on a device is surveyed")
    }
}

impl fmt::Debug for Probed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Probed").field("nonzeros", &self.nonzeros).finish_non_exhaustive()
    }
}
