//! The structure of the exact factors of a block matrix, in an order of minimum degree.

use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use crate::matrix::{Jagged, Partition, Pattern};

/// Two supernodes are merged if together they have at most so many unknowns, and less than this share
/// of zeros. Wider supernodes make faster products.
const MERGED: [(usize, f64); 3] = [(12, 0.4), (48, 0.1), (usize::MAX, 0.03)];

/// A subtree with no more entries than this is one task for a thread.
const RUN_ENTRIES: usize = 1 << 15;

/// A *supernode* is a range of blocks that are eliminated together, and are coupled to the same later
/// ones. Blocks are numbered in the order of elimination.
pub struct Supernodes {
    /// The old number of each block.
    pub order: Vec<u32>,
    /// The blocks of each supernode.
    pub members: Partition,
    /// The later blocks that each is coupled to, ascending.
    pub later: Jagged<u32>,
}

impl Supernodes {
    /// For a matrix with at least one block. There are none if the factors are too large to index.
    pub fn of(Pattern { rows, blocks, .. }: &Pattern) -> Option<Self> {
        let (count, listed_by) = (rows.count(), blocks.transposed(rows.count()));
        let upper = |(): &mut (), column: usize, list: &mut Vec<u32>| {
            let both = blocks[column].iter().chain(&listed_by[column]).copied();
            list.extend(both.filter(|&row| (row as usize) < column).chain([column as u32]));
            list.sort_unstable();
            list.dedup();
        };
        let upper = Jagged::build(count, || (), upper);
        let starts: Vec<u32> =
            upper.starts.iter().map(|&start| start.try_into().ok()).collect::<Option<_>>()?;
        let pattern =
            SymbolicSparseColMatRef::new_checked(count, count, &starts, None, &upper.items);
        let relax = MERGED.map(|(unknowns, zeros)| (unknowns / rows.max_size(), zeros));
        let parameters = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            supernodal_params: SymbolicSupernodalParams { relax: Some(&relax) },
            ..Default::default()
        };
        let symbolic =
            factorize_symbolic_cholesky(pattern, faer::Side::Upper, Default::default(), parameters)
                .ok()?;
        let SymbolicCholeskyRaw::Supernodal(tree) = symbolic.raw() else { return None };
        let ends = tree.supernode_begin().iter().zip(tree.supernode_end());
        let later =
            (0..tree.n_supernodes()).map(|node| tree.supernode(node).pattern().iter().copied());
        Some(Self {
            order: symbolic.perm()?.arrays().0.to_vec(),
            members: Partition::from_sizes(ends.map(|(first, end)| (end - first) as usize)),
            later: later.collect(),
        })
    }

    /// The entries of the factors and the operations that find them, if each block had one unknown.
    pub fn cost(&self) -> [f64; 2] {
        (0..self.members.count()).fold([0.0; 2], |[entries, operations], node| {
            let (own, later) = (self.members.size(node) as f64, self.later[node].len() as f64);
            [entries + own * (own + 2.0 * later), operations + 2.0 * own * (own + later).powi(2)]
        })
    }

    /// The supernode that is next to be changed by this one.
    pub fn parent(&self, node: usize) -> Option<usize> {
        self.later[node].first().map(|&block| self.members.block_of(block))
    }
}

/// The nodes of a forest in runs, children before `parents`. Each subtree with few `entries` is one
/// run, and so is each node above those.
pub fn subtree_runs(parents: &[Option<usize>], mut entries: Vec<usize>) -> Jagged<u32> {
    for (child, parent) in parents.iter().enumerate() {
        parent.iter().for_each(|&parent| entries[parent] += entries[child]);
    }
    let mut roots = Vec::from_iter(0..parents.len());
    for (child, parent) in parents.iter().enumerate().rev() {
        roots[child] = parent
            .filter(|&parent| entries[parent] <= RUN_ENTRIES)
            .map_or(child, |parent| roots[parent]);
    }
    let runs = Jagged::group(parents.len(), roots.into_iter().zip(0u32..));
    runs.iter().filter(|run| !run.is_empty()).map(|run| run.iter().copied()).collect()
}
