//! Aggregates of a root and its strong neighbours, and the sparsification that follows from them.

use crate::matrix::{CsrMatrix, Jagged};

/// A root gets an aggregate if this share of its neighbours is free: first all, and then most.
const FREE_SHARES: [f64; 2] = [1.0, 0.6];

const FREE: u32 = u32::MAX;

pub struct Aggregates {
    /// The aggregate of each vertex. One with no strong connection is left to the smoother.
    owners: Vec<u32>,
    roots: Vec<u32>,
}

/// The positions and the columns of the entries of a row that are strong, or that are not.
fn connections<'a>(
    matrix: &'a CsrMatrix,
    strong: &'a [bool],
    row: usize,
    wanted: bool,
) -> impl Iterator<Item = (usize, usize)> + Clone + 'a {
    let positions = matrix.columns.range(row).filter(move |&position| strong[position] == wanted);
    let all = positions.map(|position| (position, matrix.columns.items[position] as usize));
    // Aggregates stay within the rank.
    all.filter(|&(_, column)| column < matrix.rows())
}

impl Aggregates {
    /// `strong` marks the entries of `matrix`.
    pub fn new(matrix: &CsrMatrix, strong: &[bool]) -> Self {
        let list = |(): &mut (), vertex, list: &mut Vec<u32>| {
            list.extend(connections(matrix, strong, vertex, true).map(|entry| entry.1 as u32));
        };
        let graph = Jagged::build(matrix.rows(), || (), list);
        let neighbours = |vertex: usize| graph[vertex].iter().map(|&other| other as usize);
        let (mut owners, mut roots) = (vec![FREE; matrix.rows()], Vec::new());
        for least_share in FREE_SHARES {
            for root in 0..matrix.rows() {
                if owners[root] != FREE {
                    continue;
                }
                let free = neighbours(root).filter(|&other| owners[other] == FREE).count();
                if free > 0 && free as f64 >= least_share * graph[root].len() as f64 {
                    for vertex in neighbours(root).chain([root]) {
                        owners[vertex] = owners[vertex].min(roots.len() as u32);
                    }
                    roots.push(root as u32);
                }
            }
        }
        // The rest join the aggregate to which they have the most connections.
        let (before, mut around) = (owners.clone(), Vec::new());
        for vertex in (0..matrix.rows()).filter(|&vertex| before[vertex] == FREE) {
            around.clear();
            around.extend(neighbours(vertex).map(|other| before[other]));
            around.retain(|&owner| owner != FREE);
            around.sort_unstable();
            let most = around.chunk_by(|a, b| a == b).max_by_key(|same| same.len());
            owners[vertex] = most.map_or(FREE, |same| same[0]);
        }
        Self { owners, roots }
    }

    pub fn count(&self) -> usize {
        self.roots.len()
    }

    /// Makes each vertex that has no aggregate into an aggregate by itself.
    pub fn covering(mut self) -> Self {
        for (vertex, owner) in (0..).zip(&mut self.owners).filter(|(_, owner)| **owner == FREE) {
            *owner = self.roots.len() as u32;
            self.roots.push(vertex);
        }
        self
    }

    pub fn members(&self) -> Jagged<u32> {
        let owned = self.owners.iter().zip(0..).filter(|(owner, _)| **owner != FREE);
        Jagged::group(self.count(), owned.map(|(&owner, vertex)| (owner as usize, vertex)))
    }

    /// The tentative prolongation.
    pub fn constants(&self) -> CsrMatrix {
        let columns: Jagged<u32> =
            self.owners.iter().map(|&owner| (owner != FREE).then_some(owner)).collect();
        let ones = vec![1.0; columns.items.len()];
        CsrMatrix::from_parts(self.count(), columns, ones)
    }

    /// Where a root is only weakly connected to another aggregate and its members have just one
    /// strong connection there, makes that weak too, in both directions.
    pub fn sparsify(&self, matrix: &CsrMatrix, strong: &mut [bool]) {
        let mut dropped = Vec::new();
        for (members, &root) in self.members().iter().zip(&self.roots) {
            let of = |vertex: u32, wanted| connections(matrix, strong, vertex as usize, wanted);
            let reaches =
                |wanted, owner| of(root, wanted).any(|entry| self.owners[entry.1] == owner);
            let outward =
                members.iter().flat_map(|&row| of(row, true).map(move |entry| (row, entry)));
            let mut outward: Vec<_> = outward
                .map(|(row, (position, column))| {
                    (self.owners[column], row as usize, column, position)
                })
                .filter(|&(owner, ..)| owner != FREE && owner != self.owners[root as usize])
                .collect();
            outward.sort_unstable();
            for same in outward.chunk_by(|a, b| a.0 == b.0) {
                if let [(owner, row, column, position)] = *same
                    && reaches(false, owner)
                    && !reaches(true, owner)
                {
                    dropped.extend(matrix.position(column, row).into_iter().chain([position]));
                }
            }
        }
        dropped.into_iter().for_each(|position| strong[position] = false);
    }
}

/// Columns of three, and a few strong connections across them.
#[test]
fn only_lone_connections_beside_a_weak_root_are_dropped() {
    let matrix = crate::testing::grid_laplacian(5, |_, _| 1.0);
    let marks = |across: &[(usize, usize)]| -> Vec<bool> {
        let is_strong =
            |i: usize, j: usize| i.abs_diff(j) == 5 || across.contains(&(i.min(j), i.max(j)));
        (0..25)
            .flat_map(|i| matrix.entries(i).map(move |(j, _)| is_strong(i, j as usize)))
            .collect()
    };
    let aggregates = Aggregates::new(&matrix, &marks(&[]));
    assert_eq!((aggregates.roots[5], &aggregates.members()[5]), (15, &[10, 15, 20][..]));
    let kept = [(12, 13), (22, 23), (18, 19)];
    let mut strong = marks(&[&kept[..], &[(10, 11)]].concat());
    aggregates.sparsify(&matrix, &mut strong);
    assert_eq!(strong, marks(&kept));
}
