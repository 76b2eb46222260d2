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
use faer::sparse::linalg::cholesky::supernodal::{SupernodalLltRef, SymbolicSupernodalCholesky};
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, Mat, Par, Side};

use crate::matrix::{CsrMatrix, Jagged, Matrix, Partition, Row, SparseFactors, subtree_runs};
use crate::real::{Real, Values};
use crate::{Precision, memory, parallel};

/// An entry of the equilibrated matrix below this is round-off, left where face terms cancel.
const NEGLIGIBLE: f64 = 1e-12;

/// A vector with less energy than this, for its length, is a null vector. Its pivot is replaced,
/// which pins that unknown.
const SINGULAR: f64 = 1e-11;

/// The replacement. No true pivot of an equilibrated matrix exceeds one, so it can be told apart.
const PINNED: f64 = 4.0;

/// A matrix with more such pivots than this is not singular but indefinite.
const MOST_PINNED: usize = 12;

/// A pivot below this shows that the matrix is nearly singular.
const SMALL_PIVOT: f64 = 1e-4;

/// Supernodes are cut to this width, since a dense inverse loses accuracy as it grows.
const WIDEST: usize = 128;

/// Some adjacent columns of the factor, with the same rows below their diagonal block.
struct Supernode<'a> {
    columns: Range<usize>,
    /// The rows below: first these, and then the `later` ones.
    next: Range<usize>,
    later: &'a [u32],
    /// Its parts of `D⁻¹` and of `L`.
    inverse: Mat<f64>,
    lower: Mat<f64>,
}

/// The factors of a symmetric definite `operator`, and whether it is singular or nearly so. There
/// are none if it is indefinite.
pub fn factorise(
    operator: &Matrix,
    scaling: &[f64],
    precision: Precision,
) -> Option<(SparseFactors, bool)> {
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
    let mut values = parallel::zeros::<f64>(symbolic.len_val());
    let scratch = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
    // The supernodes are a second copy of the factor.
    memory::claim(size_of_val(&values[..]).max(scratch.size_bytes()));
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

    drop((scratch, entries));

    let factor = SupernodalLltRef::new(structure, &values);
    let diagonals =
        (0..structure.n_supernodes()).map(|number| factor.supernode(number).val().diagonal());
    let pivots =
        Vec::from_iter(diagonals.flat_map(|of| of.column_vector().iter().map(|root| root * root)));
    let pinned = pivots.iter().filter(|&&pivot| pivot > PINNED / 2.0).count();
    if pinned > MOST_PINNED || !values.iter().all(|value| value.is_finite()) {
        return None;
    }
    let supernodes = supernodes(structure, &values, &null_columns(factor, &pivots));
    drop(values);
    let (factors, order) = (as_points(&supernodes, sign, precision), symbolic.perm()?.arrays().0);
    let reordering = SparseFactors::reordering(order, |row| scaling[row]);
    log::debug!("its factor has {} entries", factors[0].nonzeros());
    Some((
        SparseFactors { reordering, factors, runs: runs(&supernodes).both_ways() },
        pinned > 0 || pivots.iter().any(|&pivot| pivot < SMALL_PIVOT),
    ))
}

/// The columns whose pivots are only round-off. A pivot is the energy of a vector that is one in its
/// column and may be long, so its size alone does not tell. Scaled to unit energy, that vector is
/// `L⁻ᵀe`.
fn null_columns(factor: SupernodalLltRef<u32, f64>, pivots: &[f64]) -> Vec<usize> {
    let mut small =
        Vec::from_iter((0..pivots.len()).filter(|&column| pivots[column] < SMALL_PIVOT));
    if small.is_empty() {
        return small;
    }
    small.sort_by(|&a, &b| pivots[a].total_cmp(&pivots[b]));
    small.truncate(MOST_PINNED);
    let mut vectors = Mat::from_fn(pivots.len(), small.len(), |i, k| f64::from(i == small[k]));
    let scratch = factor.symbolic().solve_in_place_scratch::<f64>(small.len(), Par::Seq);
    let scratch = &mut MemBuffer::new(scratch);
    factor.l_transpose_solve_with_conj(
        Conj::No,
        vectors.as_mut(),
        Par::Seq,
        MemStack::new(scratch),
    );
    let lengths = small.into_iter().zip(vectors.col_iter().map(|vector| vector.squared_norm_l2()));
    lengths.filter(|&(_, squares)| SINGULAR * squares > 1.0).map(|(column, _)| column).collect()
}

impl Supernode<'_> {
    fn below(&self) -> impl Iterator<Item = usize> + Clone {
        self.next.clone().chain(self.later.iter().map(|&row| row as usize))
    }
}

/// Cuts up faer's factor, and pins its `null` columns.
fn supernodes<'a>(
    structure: &'a SymbolicSupernodalCholesky<u32>,
    values: &[f64],
    null: &[usize],
) -> Vec<Supernode<'a>> {
    let factor = SupernodalLltRef::new(structure, values);
    let pieces = Vec::from_iter((0..structure.n_supernodes()).flat_map(|number| {
        (0..factor.supernode(number).val().ncols())
            .step_by(WIDEST)
            .map(move |first| (number, first))
    }));
    parallel::map(pieces.len(), |piece| {
        let (number, first) = pieces[piece];
        let (start, whole) = (factor.supernode(number).start(), factor.supernode(number).val());
        let end = whole.ncols().min(first + WIDEST);
        let (columns, next) = (start + first..start + end, start + end..start + whole.ncols());
        // With the block C on the diagonal and B below it, D⁻¹ = C⁻ᵀC⁻¹ and L = B C⁻¹.
        let mut block = whole.get(first..end, first..end).to_owned();
        for k in null.iter().filter(|k| columns.contains(k)).map(|k| k - columns.start) {
            block[(k, k)] = PINNED.sqrt();
        }
        let mut root = Mat::zeros(columns.len(), columns.len());
        invert_lower_triangular(root.as_mut(), block.as_ref(), Par::Seq);
        let (inverse, lower) = (root.transpose() * &root, whole.get(end.., first..end) * &root);
        Supernode { columns, next, later: structure.supernode(number).pattern(), inverse, lower }
    })
}

/// `L`, `D⁻¹` and `Lᵀ`.
fn as_points(supernodes: &[Supernode], sign: f64, precision: Precision) -> [Matrix; 3] {
    let owners = Partition::from_sizes(supernodes.iter().map(|node| node.columns.len())).owners();
    let places = (0..).zip(supernodes).flat_map(|(number, node)| {
        node.below().zip(0..).map(move |(row, within): (_, u32)| (row, [number, within]))
    });
    // For each row, the supernodes that it lies below, and its place there.
    let above = Jagged::group(owners.len(), places);
    let build = |fill: &(dyn Fn(usize, usize, &mut Row) + Sync)| {
        let row = |(): &mut (), row: usize, entries: &mut Row| {
            fill(row, owners[row] as usize, entries);
            entries.retain(|entry| entry.1 != 0.0);
        };
        let part = Matrix::of_points(CsrMatrix::build((owners.len(), owners.len()), || (), row));
        match precision {
            Precision::F32 => Matrix { values: Values::Single(f32::share(&part.values)), ..part },
            Precision::F64 => part,
        }
    };
    let lower = build(&|row, _, entries| {
        for [number, within] in above[row].iter().map(|place| place.map(|k| k as usize)) {
            let values = supernodes[number].lower.row(within).iter().copied();
            entries.extend((supernodes[number].columns.start as u32..).zip(values));
        }
    });
    let inverse = build(&|row, number, entries| {
        let first = supernodes[number].columns.start;
        let values =
            supernodes[number].inverse.col_as_slice(row - first).iter().map(|value| sign * value);
        entries.extend((first as u32..).zip(values));
    });
    let upper = build(&|row, number, entries| {
        let node = &supernodes[number];
        let values = node.lower.col_as_slice(row - node.columns.start).iter().copied();
        entries.extend(node.below().map(|column| column as u32).zip(values));
    });
    [lower, inverse, upper]
}

/// The rows in the order of elimination. Each small subtree is one run, and so is each supernode
/// above those.
fn runs(supernodes: &[Supernode]) -> Jagged<u32> {
    let parent = |node: &Supernode| {
        node.below().next().map(|row| supernodes.partition_point(|other| other.columns.end <= row))
    };
    let parents = Vec::from_iter(supernodes.iter().map(parent));
    let entries = |node: &Supernode| (node.lower.nrows() + node.columns.len()) * node.columns.len();
    let runs = subtree_runs(&parents, supernodes.iter().map(entries).collect());
    let rows = |&node: &u32| supernodes[node as usize].columns.clone().map(|row| row as u32);
    runs.iter().map(|run| run.iter().flat_map(rows)).collect()
}

#[test]
fn the_factors_solve_definite_and_singular_systems_and_refuse_indefinite_ones() {
    use crate::random::Seed;
    use crate::testing::*;

    // The weights span eight decades, and round-off gives the constant some energy of either sign.
    let laplacian = grid_laplacian(18, |a, _| 10f64.powf(-f64::from(a) / 40.0));
    let shifted = |shift: f64| {
        let diagonal = CsrMatrix::from_diagonal(laplacian.diagonal());
        Matrix::of_points(laplacian.plus(shift, &diagonal))
    };
    for (shift, sign) in [(1e-2, 1.0), (1e-2, -1.0), (1e-12, 1.0), (-1e-13, 1.0)] {
        let matrix = shifted(shift).scaled(sign);
        let (SparseFactors { reordering, factors, .. }, is_near_singular) =
            factorise(&matrix, &matrix.diagonal_scaling(), Precision::F64).unwrap();
        assert_eq!(is_near_singular, shift < 1e-6);
        let (dense, [lower, inverse, upper]) =
            (matrix.to_dense(), factors.each_ref().map(Matrix::to_dense));
        let unit = |part: Mat<f64>| {
            faer::linalg::solvers::DenseSolveCore::inverse(
                &(part + Mat::<f64>::identity(324, 324)).partial_piv_lu(),
            )
        };
        let b = &dense * random_dense(324, 1, Seed(1));
        let [gather, scatter] = reordering.map(|matrix| matrix.to_dense());
        let x = scatter * (unit(upper) * (inverse * (unit(lower) * (gather * &b))));
        assert_close((dense * &x).as_ref(), b.as_ref(), 1e-9, shift);
        assert!(x.norm_max() < 100.0, "{shift}");
    }
    let indefinite = shifted(-0.5);
    assert!(factorise(&indefinite, &indefinite.diagonal_scaling(), Precision::F64).is_none());
}
