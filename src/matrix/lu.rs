//! A sparse LU factorisation with partial pivoting, by faer. It asks nothing of the blocks, and is
//! computed and applied on one thread of the host.

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::perm::Perm;
use faer::sparse::linalg::lu::supernodal::{self, SupernodalLu, SymbolicSupernodalLu};
use faer::sparse::linalg::{colamd, qr};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par};

use crate::error::refuse;
use crate::matrix::{CsrMatrix, Jagged, Matrix};
use crate::real::Real;
use crate::{Error, Result};

/// The equilibrated matrix gets this much more on its diagonal, so that a singular one has factors
/// too. The Krylov method makes up for it.
const SHIFT: f64 = 1e-12;

/// Rows and columns are scaled in turn so often (Ruiz, 2001).
const EQUILIBRATIONS: usize = 4;

/// The bytes that the factorisation holds for each entry of the matrix, beside the factors.
const COPY_BYTES: usize = 56;

/// The factors of `R A C`, where `R` and `C` are diagonal.
pub struct Lu {
    factors: SupernodalLu<usize, f64>,
    /// Of the rows and of the columns.
    orders: [Perm<usize>; 2],
    scales: [Vec<f64>; 2],
    /// An upper bound on the memory of the factors.
    pub bytes: u64,
}

/// What a solve works in.
pub struct LuWorkspace(Vec<f64>, MemBuffer);

/// Compressed columns, with the indices that faer takes.
struct Columns {
    starts: Vec<usize>,
    rows: Vec<usize>,
}

impl Columns {
    /// Each list is a column.
    fn of(lists: &Jagged<u32>) -> Self {
        Self {
            starts: lists.starts.clone(),
            rows: lists.items.iter().map(|&row| row as usize).collect(),
        }
    }

    fn view(&self) -> SymbolicSparseColMatRef<'_, usize> {
        let size = self.starts.len() - 1;
        SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.rows)
    }
}

impl Lu {
    /// `allow` is told the most bytes that this can take, and may refuse them.
    pub fn new(matrix: &Matrix, allow: &dyn Fn(u64) -> Result<()>) -> Result<Self> {
        let (size, order) = (matrix.rows(), column_order(matrix)?);
        let (by_rows, scales) = equilibrated(&matrix.to_csr())?;
        let by_columns = by_rows.transposed();
        let [columns, rows] = [&by_columns, &by_rows].map(|entries| Columns::of(&entries.columns));
        let allow = |bytes| allow(bytes + (COPY_BYTES * by_rows.nonzeros()) as u64);
        let (symbolic, bytes) = analyse([&columns, &rows], &order, &allow)?;

        log::info!("factorising {size} rows");
        let (mut factors, mut forward, mut back) =
            (SupernodalLu::new(), vec![0; size], vec![0; size]);
        let scratch = supernodal::factorize_supernodal_numeric_lu_scratch::<usize, f64>(
            &symbolic,
            Default::default(),
        );
        supernodal::factorize_supernodal_numeric_lu(
            &mut forward,
            &mut back,
            &mut factors,
            SparseColMatRef::new(columns.view(), &by_columns.values),
            SparseColMatRef::new(rows.view(), &by_rows.values),
            order.as_ref(),
            &symbolic,
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
            Default::default(),
        )
        .map_err(failure)?;
        let lu = Self {
            factors,
            orders: [Perm::new_checked(forward.into(), back.into(), size), order],
            scales,
            bytes,
        };
        let mut trial = vec![1.0f64; size];
        lu.solve(&mut trial, &mut lu.workspace());
        if !trial.iter().all(|entry| entry.is_finite()) {
            refuse!("the matrix is singular: its factorisation has met a pivot of zero");
        }
        Ok(lu)
    }

    pub fn workspace(&self) -> LuWorkspace {
        let size = self.scales[0].len();
        LuWorkspace(
            vec![0.0; size],
            MemBuffer::new(supernodal::solve_in_place_scratch::<usize, f64>(size, 1, Par::Seq)),
        )
    }

    /// Turns a right-hand side into its solution.
    pub fn solve<T: Real>(&self, x: &mut [T], LuWorkspace(wide, scratch): &mut LuWorkspace) {
        let ([rows, columns], [left, right]) =
            (self.orders.each_ref().map(Perm::as_ref), &self.scales);
        wide.iter_mut()
            .zip(&*x)
            .zip(left)
            .for_each(|((wide, x), scale)| *wide = x.to_f64() * scale);
        let column = MatMut::from_column_major_slice_mut(wide, x.len(), 1);
        self.factors.solve_in_place_with_conj(
            rows,
            columns,
            Conj::No,
            column,
            Par::Seq,
            MemStack::new(scratch),
        );
        x.iter_mut()
            .zip(&*wide)
            .zip(right)
            .for_each(|((x, wide), scale)| *x = T::from_f64(wide * scale));
    }
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::Resource(format!("the sparse factorisation has failed: {cause}"))
}

/// Orders whole elements, by the column minimum degree of their blocks.
fn column_order(matrix: &Matrix) -> Result<Perm<usize>> {
    let (blocks, count) = (&matrix.pattern.rows, matrix.pattern.rows.count());
    let pattern = Columns::of(&matrix.pattern.blocks.transposed(count));
    let (mut forward, mut back) = (vec![0; count], vec![0; count]);
    let scratch =
        &mut MemBuffer::new(colamd::order_scratch::<usize>(count, count, pattern.rows.len()));
    colamd::order(
        &mut forward,
        &mut back,
        pattern.view(),
        Default::default(),
        MemStack::new(scratch),
    )
    .map_err(failure)?;
    let forward = Vec::from_iter(forward.into_iter().flat_map(|element| blocks.range(element)));
    back.resize(forward.len(), 0);
    forward.iter().enumerate().for_each(|(place, &unknown)| back[unknown] = place);
    Ok(Perm::new_checked(forward.into(), back.into(), matrix.rows()))
}

/// The matrix with the largest entry of each row and column near one, and shifted; and the scales
/// of its rows and its columns.
fn equilibrated(matrix: &CsrMatrix) -> Result<(CsrMatrix, [Vec<f64>; 2])> {
    let size = matrix.rows();
    let mut scales = [vec![1.0; size], vec![1.0; size]];
    for _ in 0..EQUILIBRATIONS {
        let mut largest = [vec![0.0f64; size], vec![0.0f64; size]];
        for row in 0..size {
            for (column, value) in matrix.entries(row).map(|(j, value)| (j as usize, value)) {
                let magnitude = (scales[0][row] * value * scales[1][column]).abs();
                largest[0][row] = largest[0][row].max(magnitude);
                largest[1][column] = largest[1][column].max(magnitude);
            }
        }
        for ((scales, largest), name) in scales.iter_mut().zip(largest).zip(["row", "column"]) {
            if let Some(number) = largest.iter().position(|&magnitude| magnitude == 0.0) {
                refuse!("the matrix is singular: {name} {number} is zero");
            }
            scales
                .iter_mut()
                .zip(largest)
                .for_each(|(scale, magnitude)| *scale /= magnitude.sqrt());
        }
    }
    let scaled = matrix
        .filter_map(|row, column, at| Some(scales[0][row] * matrix.values[at] * scales[1][column]));
    let signs = scaled.diagonal().into_iter().map(f64::signum).collect();
    Ok((scaled.plus(SHIFT, &CsrMatrix::from_diagonal(signs)), scales))
}

/// The structure of the factors, and their bytes. Whatever the pivots, each factor fits into the
/// Cholesky factor of `AᵀA`.
fn analyse(
    [columns, rows]: [&Columns; 2],
    order: &Perm<usize>,
    allow: &dyn Fn(u64) -> Result<()>,
) -> Result<(SymbolicSupernodalLu<usize>, u64)> {
    let (size, order) = (order.len(), Some(order.as_ref()));
    let scratch = &mut MemBuffer::new(StackReq::any_of(&[
        qr::col_etree_scratch::<usize>(size, size),
        qr::postorder_scratch::<usize>(size),
        qr::column_counts_aat_scratch::<usize>(size, size),
        supernodal::factorize_supernodal_symbolic_lu_scratch::<usize>(size, size),
    ]));
    let [mut parents, mut postorder, mut counts, mut firsts] = [(); 4].map(|()| vec![0; size]);
    let stack = MemStack::new(scratch);
    let tree = qr::col_etree(columns.view(), order, &mut parents, stack);
    qr::postorder(&mut postorder, tree, stack);
    qr::column_counts_ata(&mut counts, &mut firsts, rows.view(), order, tree, &postorder, stack);
    let bytes = (2 * size_of::<f64>() * counts.iter().sum::<usize>()) as u64;
    allow(bytes)?;
    let symbolic = supernodal::factorize_supernodal_symbolic_lu(
        columns.view(),
        order,
        &firsts,
        tree,
        &counts,
        stack,
        Default::default(),
    );
    Ok((symbolic.map_err(failure)?, bytes))
}

#[test]
fn a_matrix_with_zero_diagonal_blocks_and_wild_scales_is_solved() {
    use crate::random::Seed;
    use crate::testing::*;

    let sizes = [3, 1, 4, 2, 5, 3, 1, 4];
    let hollow =
        random_blocks(&sizes, &sizes, 1, Seed(1)).filtered(|row, column, _| row != column).to_csr();
    let scale = |number: usize| 10f64.powi(number as i32 % 7 * 5);
    let wild = hollow
        .filter_map(|row, column, at| Some(scale(row) * hollow.values[at] / scale(column + 3)));
    let matrix = Matrix::from_csr(&wild, &partition(&sizes));
    let expected = faer::Mat::from_fn(23, 1, |i, _| scale(i + 3) * (1.0 + i as f64));
    let (lu, mut x) = (Lu::new(&matrix, &|_| Ok(())).unwrap(), matrix.to_dense() * &expected);
    lu.solve(x.col_as_slice_mut(0), &mut lu.workspace());
    assert!((0..23).all(|i| (x[(i, 0)] / expected[(i, 0)] - 1.0).abs() < 1e-6));
}
