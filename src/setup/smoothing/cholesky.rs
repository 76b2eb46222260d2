//! The sparse Cholesky factors of a last level, in a form that both backends can apply.
//!
//! faer factorises the matrix. Each supernode's diagonal block is then inverted, so that all of its
//! rows can be substituted at once, and a solve has only as many stages as the tree of supernodes
//! has levels.

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::LltRegularization;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Mat, MatRef, Par, Side};

use crate::hierarchy::Cholesky;
use crate::matrix::{CsrMatrix, Jagged, Matrix, Row, places};
use crate::parallel;

/// An entry of the equilibrated matrix below this is round-off, left where face terms cancel.
const NEGLIGIBLE: f64 = 1e-12;

/// A pivot below this is that of a null vector. It is replaced, which pins that unknown.
const SINGULAR: f64 = 1e-11;

/// The replacement. No true pivot of an equilibrated matrix exceeds one, so it can be told apart.
const PINNED: f64 = 4.0;

/// A matrix with more such pivots than this is not singular but indefinite.
const MOST_PINNED: usize = 12;

/// A pivot below this shows that the matrix is nearly singular.
const SMALL_PIVOT: f64 = 1e-5;

/// Supernodes are cut to this width, since a dense inverse loses accuracy as it grows.
const WIDEST: usize = 128;

/// A subtree with no more entries than this is one task for a thread.
const RUN_ENTRIES: usize = 1 << 15;

/// Some adjacent columns of the factor, with the same rows below their diagonal block.
struct Supernode<'a> {
    columns: Range<usize>,
    /// The rows below: first these, and then the `later` ones.
    next: Range<usize>,
    later: &'a [u32],
    values: MatRef<'a, f64>,
}

/// The factors of a symmetric definite `operator`, and whether it is singular or nearly so. There
/// are none if it is indefinite.
pub fn factorise(operator: &Matrix, scaling: &[f64]) -> Option<(Cholesky, bool)> {
    let (rows, entries) = (operator.rows(), operator.to_csr());
    log::info!("factorising the coarsest level, of {rows} rows");
    let sign = entries.get(0, 0).signum();
    let lower = entries.filter_map(|row, column, at| {
        let value = sign * scaling[row] * entries.values[at] * scaling[column];
        (column == row || column < row && value.abs() > NEGLIGIBLE).then_some(value)
    });
    // The rows of the lower triangle are the columns of the upper one.
    let starts = lower.columns.starts.iter().map(|&start| u32::try_from(start).ok());
    let starts: Vec<u32> = starts.collect::<Option<_>>()?;
    let pattern =
        SymbolicSparseColMatRef::new_checked(rows, rows, &starts, None, &lower.columns.items);
    let parameters = CholeskySymbolicParams {
        supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
        ..Default::default()
    };
    let symbolic =
        factorize_symbolic_cholesky(pattern, Side::Upper, Default::default(), parameters).ok()?;
    let SymbolicCholeskyRaw::Supernodal(structure) = symbolic.raw() else { return None };
    let mut values = parallel::zeros(symbolic.len_val());
    let scratch = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
    let pinning = LltRegularization {
        dynamic_regularization_delta: PINNED,
        dynamic_regularization_epsilon: SINGULAR,
    };
    let (matrix, mut scratch) =
        (SparseColMatRef::new(pattern, &lower.values), MemBuffer::new(scratch));
    let stack = MemStack::new(&mut scratch);
    symbolic
        .factorize_numeric_llt(
            &mut values,
            matrix,
            Side::Upper,
            pinning,
            Par::Seq,
            stack,
            Default::default(),
        )
        .ok()?;

    let factor = SupernodalLltRef::new(structure, &values);
    let pieces = (0..structure.n_supernodes()).flat_map(|number| {
        let whole = factor.supernode(number);
        let (start, width) = (whole.start(), whole.val().ncols());
        (0..width).step_by(WIDEST).map(move |first| {
            let end = width.min(first + WIDEST);
            let (columns, next) = (start + first..start + end, start + end..start + width);
            Supernode {
                columns,
                next,
                later: whole.pattern(),
                values: whole.val().get(first.., first..end),
            }
        })
    });
    let supernodes = Vec::from_iter(pieces);
    let pivots = supernodes.iter().flat_map(|node| node.values.diagonal().column_vector().iter());
    let pivots = Vec::from_iter(pivots.map(|root| root * root));
    let pinned = pivots.iter().filter(|&&pivot| pivot > PINNED / 2.0).count();
    if pinned > MOST_PINNED || !values.iter().all(|value| value.is_finite()) {
        return None;
    }
    let order = symbolic.perm()?.arrays().0;
    let (factors, runs) = (as_points(&supernodes, order, scaling, sign), runs(&supernodes, order));
    log::debug!("its factor has {} entries", factors[0].nonzeros());
    Some((
        Cholesky { factors, runs },
        pinned > 0 || pivots.iter().any(|&pivot| pivot < SMALL_PIVOT),
    ))
}

impl Supernode<'_> {
    fn below(&self) -> impl Iterator<Item = usize> {
        self.next.clone().chain(self.later.iter().map(|&row| row as usize))
    }
}

/// `L`, `D⁻¹` and `Lᵀ` in the level's own order and scale. `order` has the unknown of each column.
fn as_points(supernodes: &[Supernode], order: &[u32], scaling: &[f64], sign: f64) -> [Matrix; 3] {
    // With the blocks C on the diagonal and B below it, D⁻¹ = C⁻ᵀC⁻¹ and L = B C⁻¹.
    let blocks = parallel::map(supernodes.len(), |number| {
        let (values, width) = (supernodes[number].values, supernodes[number].columns.len());
        let mut inverse = Mat::zeros(width, width);
        invert_lower_triangular(inverse.as_mut(), values.get(..width, ..), Par::Seq);
        [inverse.transpose() * &inverse, values.get(width.., ..) * &inverse]
    });
    let (positions, shape) = (places(order), (order.len(), order.len()));
    let locate = |row: usize| {
        let position = positions[row] as usize;
        let number = supernodes.partition_point(|node| node.columns.end <= position);
        (&supernodes[number], &blocks[number], position - supernodes[number].columns.start)
    };
    let inverse = CsrMatrix::build(
        shape,
        || (),
        |(), row, entries: &mut Row| {
            let (node, [inverse, _], column) = locate(row);
            let pairs = order[node.columns.clone()].iter().zip(inverse.col_as_slice(column));
            let scaled =
                |(&j, value): (&u32, &f64)| (j, sign * scaling[row] * value * scaling[j as usize]);
            entries.extend(pairs.map(scaled).filter(|entry| entry.1 != 0.0));
        },
    );
    let upper = CsrMatrix::build(
        shape,
        || (),
        |(), row, entries: &mut Row| {
            let (node, [_, below], column) = locate(row);
            let pairs =
                node.below().map(|position| order[position]).zip(below.col_as_slice(column));
            let scaled = |(j, value): (u32, &f64)| (j, scaling[row] * value / scaling[j as usize]);
            entries.extend(pairs.filter(|pair| *pair.1 != 0.0).map(scaled));
        },
    );
    drop(blocks);
    [upper.transposed(), inverse, upper].map(Matrix::of_points)
}

/// The rows in the order of elimination. Each small subtree is one run, and so is each supernode
/// above those.
fn runs(supernodes: &[Supernode], order: &[u32]) -> Jagged<u32> {
    let parent = |node: &Supernode| {
        node.below().next().map(|row| supernodes.partition_point(|other| other.columns.end <= row))
    };
    let parents = Vec::from_iter(supernodes.iter().map(parent));
    let mut entries =
        Vec::from_iter(supernodes.iter().map(|node| node.values.nrows() * node.values.ncols()));
    for (child, parent) in parents.iter().enumerate() {
        parent.iter().for_each(|&parent| entries[parent] += entries[child]);
    }
    let mut roots = Vec::from_iter(0..supernodes.len());
    for (child, parent) in parents.iter().enumerate().rev() {
        roots[child] = parent
            .filter(|&parent| entries[parent] <= RUN_ENTRIES)
            .map_or(child, |parent| roots[parent]);
    }
    let rows = supernodes
        .iter()
        .zip(&roots)
        .flat_map(|(node, &root)| order[node.columns.clone()].iter().map(move |&row| (root, row)));
    let runs = Jagged::group(supernodes.len(), rows);
    runs.iter().filter(|run| !run.is_empty()).map(|run| run.iter().copied()).collect()
}
