//! The sparse factors of a last level that is not symmetric and definite, by the multifrontal method.
//!
//! Each supernode gathers its rows and columns, and the updates of its children, into a dense *front*.
//! It eliminates its own unknowns there, and leaves the rest as the update for its parent. Rows are
//! exchanged only within a supernode, so the structure is fixed and both backends can apply it.

use std::sync::{Arc, Mutex, OnceLock};

use faer::linalg::matmul::matmul;
use faer::reborrow::ReborrowMut;
use faer::{Accum, MatMut, MatRef, Par};

use crate::matrix::{
    Arrangement, Jagged, Matrix, Pattern, SparseFactors, Supernodes, as_dense_mut, fill_panels,
    invert, stages, subtree_runs,
};
use crate::parallel::{self, lock};
use crate::real::Real;
use crate::{Precision, memory};

/// A pivot block is nearly singular if its inverse exceeds this on the diagonal, after scaling.
pub const NEARLY_SINGULAR: f64 = 1e6;

/// A product of more operations than this is shared among threads.
const SHARED_OPERATIONS: usize = 1 << 23;

/// The parts of `L`, `D⁻¹` and `U` that belong to a supernode, each column-major.
type Pieces<T> = [Vec<T>; 3];

/// The matrix in the order of elimination, with the structure of its factors.
struct Source {
    tree: Supernodes,
    matrix: Matrix,
    /// The diagonal scaling in that order.
    scaling: Vec<f64>,
    /// For each later block of a supernode, its first unknown among those blocks; and their total.
    offsets: Jagged<usize>,
}

/// The factors, and whether the `operator` is singular or nearly so. There are none if a pivot fails.
pub fn factorise(
    operator: &Matrix,
    scaling: &[f64],
    precision: Precision,
) -> Option<(SparseFactors, bool)> {
    log::info!("factorising the coarsest level, of {} rows", operator.rows());
    let tree = Supernodes::of(&operator.pattern)?;
    let arranged = Arrangement::new(&operator.pattern, tree.order.clone(), 1.0);
    let offsets = tree.later.iter().map(|blocks| {
        let sizes = blocks.iter().map(|&block| arranged.pattern.rows.size(block as usize));
        sizes.chain([0]).scan(0, |end, size| Some(std::mem::replace(end, *end + size)))
    });
    let source = Source {
        offsets: offsets.collect(),
        matrix: arranged.apply(operator).in_panels(),
        scaling: arranged.unknowns.iter().map(|&row| scaling[row as usize]).collect(),
        tree,
    };
    let parents =
        Vec::from_iter((0..source.tree.members.count()).map(|node| source.tree.parent(node)));
    let entries =
        (0..parents.len()).map(|node| source.shape(node)).map(|[own, later]| own * (own + later));
    let runs = subtree_runs(&parents, entries.collect());
    let children = (0u32..).zip(&parents).filter_map(|(child, parent)| Some(((*parent)?, child)));
    let children = Jagged::group(parents.len(), children);
    let (factors, is_near_singular) = match precision {
        Precision::F32 => source.factors::<f32>(&children, &runs)?,
        Precision::F64 => source.factors::<f64>(&children, &runs)?,
    };
    log::debug!("its factors have {} entries", factors.iter().map(Matrix::nonzeros).sum::<usize>());
    let blocks = |&node: &u32| source.tree.members.range(node as usize).map(|block| block as u32);
    let runs = Jagged::from_iter(runs.iter().map(|run| run.iter().flat_map(blocks))).both_ways();
    let reordering = SparseFactors::reordering(&arranged.unknowns, |_| 1.0);
    Some((SparseFactors { reordering, factors, runs }, is_near_singular))
}

impl Source {
    /// The first unknown of a supernode, or the end of the last.
    fn first(&self, node: usize) -> usize {
        self.matrix.pattern.rows.start(self.tree.members.start(node))
    }

    /// The numbers of a supernode's own unknowns, and of the later ones in its front.
    fn shape(&self, node: usize) -> [usize; 2] {
        [self.first(node + 1) - self.first(node), self.offsets[node][self.tree.later[node].len()]]
    }

    /// The first row and column of a block in the front of a supernode.
    fn place(&self, node: usize, block: usize) -> usize {
        match self.tree.later[node].binary_search(&(block as u32)) {
            Ok(position) => self.shape(node)[0] + self.offsets[node][position],
            Err(_) => self.matrix.pattern.rows.start(block) - self.first(node),
        }
    }

    fn factors<T: Real>(
        &self,
        children: &Jagged<u32>,
        runs: &Jagged<u32>,
    ) -> Option<([Matrix; 3], bool)> {
        let updates = Vec::from_iter((0..children.count()).map(|_| Mutex::new(Vec::new())));
        let pieces = Vec::from_iter((0..children.count()).map(|_| OnceLock::new()));
        for stage in stages(children, runs.iter()).iter() {
            parallel::for_each(&mut stage.to_vec(), &|_, &mut run| {
                for node in runs[run as usize].iter().map(|&node| node as usize) {
                    // The front, and as much again for the parts that are taken from it.
                    let width: usize = self.shape(node).iter().sum();
                    memory::claim(2 * width * width * size_of::<f64>());
                    let mut front = self.assemble(node);
                    for child in children[node].iter().map(|&child| child as usize) {
                        self.extend_add(
                            node,
                            child,
                            &std::mem::take(&mut *lock(&updates[child])),
                            &mut front,
                        );
                    }
                    pieces[node].get_or_init(|| self.eliminate::<T>(node, &mut front));
                    *lock(&updates[node]) = front;
                }
            });
        }
        let pieces = pieces.into_iter().map(|found| found.into_inner().flatten());
        let (pieces, are_near_singular): (Vec<_>, Vec<_>) = pieces.collect::<Option<_>>()?;
        Some((self.as_matrices(&pieces), are_near_singular.contains(&true)))
    }

    /// The front of a supernode, with the entries of the matrix alone.
    fn assemble(&self, node: usize) -> Vec<f64> {
        let (size, members) = (self.shape(node).iter().sum(), self.tree.members.range(node));
        let (mut front, mut scratch) = (parallel::zeros(size * size), Vec::new());
        for row in members.clone().chain(self.tree.later[node].iter().map(|&block| block as usize))
        {
            let (panel, top) = (self.matrix.panel(row, &mut scratch), self.place(node, row));
            for (column, within) in self.matrix.pattern.blocks_in(row) {
                if members.contains(&row.min(column)) {
                    let left = self.place(node, column);
                    let target = as_dense_mut(&mut front, size).submatrix_mut(
                        top,
                        left,
                        panel.nrows(),
                        within.len(),
                    );
                    { target }.copy_from(panel.get(.., within));
                }
            }
        }
        front
    }

    /// Adds the update in the front of a `child` to the `front` of its parent.
    fn extend_add(&self, node: usize, child: usize, source: &[f64], front: &mut [f64]) {
        // Ranges of unknowns that are adjacent in both fronts: the start in each, and the length.
        let (mut ranges, [own, later]) = (Vec::<[usize; 3]>::new(), self.shape(child));
        for (&block, ends) in self.tree.later[child].iter().zip(self.offsets[child].windows(2)) {
            let (to, length) = (self.place(node, block as usize), ends[1] - ends[0]);
            match ranges.last_mut() {
                Some([_, start, before]) if *start + *before == to => *before += length,
                _ => ranges.push([own + ends[0], to, length]),
            }
        }
        let size: usize = self.shape(node).iter().sum();
        for (from, to) in
            ranges.iter().flat_map(|&[from, to, length]| (from..).zip(to..to + length))
        {
            let (source, target) = (&source[from * (own + later)..], &mut front[to * size..]);
            for &[from, to, length] in &ranges {
                target[to..to + length]
                    .iter_mut()
                    .zip(&source[from..])
                    .for_each(|(sum, term)| *sum += term);
            }
        }
    }

    /// Eliminates the own unknowns from a front, and says whether their pivot was nearly singular.
    fn eliminate<T: Real>(&self, node: usize, front: &mut [f64]) -> Option<(Pieces<T>, bool)> {
        let ([own, later], scaling) = (self.shape(node), &self.scaling[self.first(node)..]);
        let (pivot, right, below, rest) = as_dense_mut(front, own + later).split_at_mut(own, own);
        let inverted = |shift: f64| {
            let mut block =
                Vec::from_iter(pivot.as_ref().col_iter().flat_map(|column| column.iter().copied()));
            let diagonal = block.iter_mut().step_by(own + 1).zip(scaling);
            diagonal.for_each(|(entry, scale)| *entry += shift / (scale * scale));
            invert(&mut block, own).then_some(block)
        };
        let is_moderate = |inverse: &Vec<f64>| {
            let mut diagonal = inverse.iter().step_by(own + 1).zip(scaling);
            diagonal.all(|(entry, scale)| entry.abs() < NEARLY_SINGULAR * scale * scale)
        };
        let exact = inverted(0.0).filter(is_moderate);
        let is_near_singular = exact.is_none();
        let inverse = exact.or_else(|| inverted(NEARLY_SINGULAR.recip()))?;
        let [mut lower, mut upper] = [(); 2].map(|()| vec![0.0; own * later]);
        if later > 0 {
            let inverse = MatRef::from_column_major_slice(&inverse, own, own);
            add_product(as_dense_mut(&mut lower, later), 1.0, below.as_ref(), inverse);
            add_product(as_dense_mut(&mut upper, own), 1.0, inverse, right.as_ref());
            add_product(
                rest,
                -1.0,
                below.as_ref(),
                MatRef::from_column_major_slice(&upper, own, later),
            );
        }
        let pieces =
            [lower, inverse, upper].map(|values| values.into_iter().map(T::from_f64).collect());
        Some((pieces, is_near_singular))
    }

    /// `L`, `D⁻¹` and `U`, in the blocks of the matrix.
    fn as_matrices<T: Real>(&self, pieces: &[Pieces<T>]) -> [Matrix; 3] {
        let (Supernodes { members, later, .. }, blocks) = (&self.tree, &self.matrix.pattern.rows);
        let (owners, above) = (members.owners(), later.transposed(blocks.count()));
        let own = |node: u32| members.range(node as usize).map(|block| block as u32);
        [0, 1, 2].map(|side| {
            let nodes = |row: usize| if side == 0 { &above[row] } else { &owners[row..=row] };
            let columns = |(): &mut (), row: usize, list: &mut Vec<u32>| match side {
                2 => list.extend(&later[owners[row] as usize]),
                _ => list.extend(nodes(row).iter().flat_map(|&node| own(node))),
            };
            let columns = Jagged::build(blocks.count(), || (), columns);
            let pattern = Arc::new(Pattern::new(blocks.clone(), blocks.clone(), columns));
            let copy = |(): &mut (), row: usize, panel: &mut [T]| {
                let mut targets = panel.chunks_exact_mut(blocks.size(row));
                for node in nodes(row).iter().map(|&node| node as usize) {
                    let ([own, later], place) = (self.shape(node), self.place(node, row));
                    let (height, top) = if side == 0 { (later, place - own) } else { (own, place) };
                    for (column, target) in
                        pieces[node][side].chunks_exact(height).zip(&mut targets)
                    {
                        target.copy_from_slice(&column[top..top + target.len()]);
                    }
                }
            };
            Matrix::from_padded_or_points(pattern.clone(), fill_panels(&pattern, || (), copy))
        })
    }
}

/// `target += weight · left · right`. How it is divided does not depend on the number of threads.
fn add_product(mut target: MatMut<f64>, weight: f64, left: MatRef<f64>, right: MatRef<f64>) {
    let half = right.ncols() / 2;
    if left.nrows() * left.ncols() * half < SHARED_OPERATIONS {
        return matmul(target, Accum::Add, left, right, weight, Par::Seq);
    }
    let (targets, rights) = (target.rb_mut().split_at_col_mut(half), right.split_at_col(half));
    parallel::join(
        || add_product(targets.0, weight, left, rights.0),
        || add_product(targets.1, weight, left, rights.1),
    );
}

#[test]
fn the_factors_multiply_to_the_matrix() {
    use faer::Mat;
    use faer::linalg::solvers::DenseSolveCore;

    use crate::random::Seed;
    use crate::testing::*;

    let sizes = Vec::from_iter((0..60).map(|block| 1 + block * 7 % 9));
    let scalar = random_scalar(&sizes, 150, Seed(1));
    for plain in [random_blocks(&sizes, &sizes, 25, Seed(1)), scalar.to_points(), scalar] {
        let blocks = &plain.pattern.rows;
        let matrix = plain.plus(9.0, &Matrix::selection(blocks, blocks, |row| Some(row as u32)));
        let (SparseFactors { reordering, factors, .. }, is_near_singular) =
            factorise(&matrix, &matrix.diagonal_scaling(), Precision::F64).unwrap();
        assert!(!is_near_singular && factors[0].nonzeros() > 0);
        let ([gather, scatter], [lower, inverse, upper]) =
            (reordering.map(|part| part.to_dense()), factors.map(|part| part.to_dense()));
        let unit = Mat::<f64>::identity(matrix.rows(), matrix.rows());
        let product = scatter
            * (&unit + lower)
            * inverse.partial_piv_lu().inverse()
            * (&unit + upper)
            * gather;
        assert_close(product.as_ref(), matrix.to_dense().as_ref(), 1e-11, "the product");
    }
    let neumann = Matrix::of_points(grid_laplacian(9, |_, _| 1.0));
    assert!(factorise(&neumann, &neumann.diagonal_scaling(), Precision::F32).unwrap().1);
}
