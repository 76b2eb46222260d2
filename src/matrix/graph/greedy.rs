//! The greedy aggregation of Bastian, Blatt and Scheichl (section 3.1). It makes the subdomains of
//! the Schwarz smoother and the levels of plain aggregation.

use std::cmp::Reverse;

use crate::matrix::{CsrMatrix, Jagged};
use crate::parallel;

/// The usual `δ`: an edge is strong if it has this share of the strongest at its weaker end.
pub const STRENGTH: f64 = 1.0 / 3.0;

/// `β`: a vertex with no edge this strong is isolated.
const ISOLATED: f64 = 1e-5;

const FREE: u32 = u32::MAX;

/// The shape of the aggregates.
#[derive(Clone, Copy)]
pub struct Limits {
    /// They grow to this size where they can.
    pub min_size: usize,
    /// They are rounded off up to this size.
    pub max_size: usize,
    /// No two members are more than this many edges apart.
    pub max_diameter: usize,
    /// A vertex whose edges weigh less than this in all counts as isolated.
    pub min_weight: f64,
}

/// The members of each aggregate. Every vertex is in exactly one. `weight` maps `a_ij / a_ii` to
/// the weight of that edge.
pub fn aggregate(
    matrix: &CsrMatrix,
    weight: impl Fn(f64) -> f64 + Sync,
    limits: Limits,
    threshold: f64,
) -> Jagged<u32> {
    let (count, diagonal) = (matrix.rows(), matrix.diagonal());
    // The product of both directions, so every connection is two-way.
    let strengths = matrix.filter_map(|i, j, position| {
        let [there, back] = [matrix.values[position] / diagonal[i], matrix.get(j, i) / diagonal[j]];
        (i != j).then(|| weight(there) * weight(back))
    });
    let strongest = parallel::tabulate(count, |vertex| {
        strengths.entries(vertex).fold(0.0, |most, edge| edge.1.max(most))
    });
    let isolated = parallel::map(count, |vertex| {
        let edges = matrix.entries(vertex).filter(|edge| edge.0 as usize != vertex);
        let total: f64 = edges.map(|edge| weight(edge.1 / diagonal[vertex])).sum();
        strongest[vertex] < ISOLATED || total < limits.min_weight
    });
    let strong = strengths.filtered(|i, j, strength| {
        !isolated[i] && !isolated[j] && strength > threshold * strongest[i].min(strongest[j])
    });

    let mut state = State {
        neighbours: &strengths.columns,
        strong: &strong.columns,
        limits,
        owners: vec![FREE; count],
        aggregates: 0,
        members: Vec::new(),
        front: Vec::new(),
        couplings: vec![0; count],
        adjacent_to: vec![FREE; count],
    };
    let connected = || (0..count).filter(|&vertex| !isolated[vertex]);
    let (mut seed, mut unvisited) =
        (connected().min_by_key(|&vertex| state.strong[vertex].len()), connected());
    while let Some(vertex) = seed {
        let next = state.build(vertex);
        seed = next.or_else(|| unvisited.find(|&vertex| state.owners[vertex] == FREE));
    }
    (0..count).for_each(|vertex| state.gather_isolated(vertex, &isolated));
    let owners = state.owners.iter().map(|&owner| owner as usize);
    Jagged::group(state.aggregates as usize, owners.zip(0..))
}

struct State<'a> {
    neighbours: &'a Jagged<u32>,
    strong: &'a Jagged<u32>,
    limits: Limits,
    /// The aggregate of each vertex.
    owners: Vec<u32>,
    /// The number of finished aggregates, and so that of the growing one.
    aggregates: u32,
    members: Vec<usize>,
    /// The free vertices with a strong edge to a member.
    front: Vec<usize>,
    /// For each vertex of the front, the number of those edges; otherwise zero.
    couplings: Vec<u32>,
    /// For each aggregate, the latest other one that was seen to touch it.
    adjacent_to: Vec<u32>,
}

impl State<'_> {
    /// Builds the aggregate of `seed`, and proposes the next seed: the free neighbour that is
    /// hemmed in most, so that no pockets are left.
    fn build(&mut self, seed: usize) -> Option<usize> {
        self.add(seed);
        while self.members.len() < self.limits.min_size
            && let Some(vertex) = self.best_candidate()
        {
            self.add(vertex);
        }
        while self.members.len() < self.limits.max_size
            && let Some(&vertex) = self
                .front
                .iter()
                .find(|&&vertex| self.couplings[vertex] as usize > self.free_edges(vertex))
        {
            self.add(vertex);
        }
        let mut others = self.strong[seed].iter().map(|&other| self.owners[other as usize]);
        match others.find(|&owner| owner != FREE).filter(|_| self.members.len() == 1) {
            Some(owner) => self.owners[seed] = owner,
            None => self.aggregates += 1,
        }
        let next =
            self.front.iter().copied().min_by_key(|&vertex| (self.free_edges(vertex), vertex));
        self.front.drain(..).for_each(|vertex| self.couplings[vertex] = 0);
        self.members.clear();
        next
    }

    fn add(&mut self, vertex: usize) {
        self.owners[vertex] = self.aggregates;
        self.members.push(vertex);
        self.front.retain(|&other| other != vertex);
        self.couplings[vertex] = 0;
        for other in self.strong[vertex].iter().map(|&other| other as usize) {
            if self.owners[other] == FREE {
                self.couplings[other] += 1;
                if self.couplings[other] == 1 {
                    self.front.push(other);
                }
            }
        }
        for &other in &self.neighbours[vertex] {
            if let Some(stamp) = self.adjacent_to.get_mut(self.owners[other as usize] as usize) {
                *stamp = self.aggregates;
            }
        }
    }

    /// The vertex with the most strong edges to the aggregate; among equals the one that adds the
    /// fewest connections between aggregates, and then the one with most neighbours in the front.
    fn best_candidate(&self) -> Option<usize> {
        let merit = |&vertex: &usize| {
            let neighbours = &self.neighbours[vertex];
            let known = |&&other: &&u32| {
                self.adjacent_to.get(self.owners[other as usize] as usize) == Some(&self.aggregates)
            };
            let in_front =
                neighbours.iter().filter(|&&other| self.couplings[other as usize] > 0).count();
            let known_share = (neighbours.iter().filter(known).count() << 16) / neighbours.len();
            (known_share, in_front, Reverse(vertex))
        };
        let mut left = self.front.clone();
        loop {
            let most = left.iter().map(|&vertex| self.couplings[vertex]).max()?;
            let strongest = left.iter().copied().filter(|&vertex| self.couplings[vertex] == most);
            let best = strongest.max_by_key(merit)?;
            if self.keeps_diameter(best) {
                return Some(best);
            }
            left.retain(|&vertex| vertex != best);
        }
    }

    /// Whether every member is within the diameter of `vertex`, along edges within the aggregate.
    fn keeps_diameter(&self, vertex: usize) -> bool {
        if self.members.len() <= self.limits.max_diameter {
            return true;
        }
        let (mut reached, mut expanded) = (vec![vertex as u32], 0);
        for _ in 0..self.limits.max_diameter {
            for position in std::mem::replace(&mut expanded, reached.len())..expanded {
                for &other in &self.neighbours[reached[position] as usize] {
                    if self.owners[other as usize] == self.aggregates && !reached.contains(&other) {
                        reached.push(other);
                    }
                }
            }
        }
        reached.len() > self.members.len()
    }

    fn free_edges(&self, vertex: usize) -> usize {
        self.strong[vertex].iter().filter(|&&other| self.owners[other as usize] == FREE).count()
    }

    /// If `seed` is still free, joins it with the isolated vertices around it that touch one of the
    /// same aggregates. If it touches no aggregate, it is joined with those that touch none either.
    fn gather_isolated(&mut self, seed: usize, isolated: &[bool]) {
        if self.owners[seed] != FREE {
            return;
        }
        let touched = |owners: &[u32], vertex: usize| -> Vec<u32> {
            let others = self.neighbours[vertex].iter().filter(|&&other| !isolated[other as usize]);
            others.map(|&other| owners[other as usize]).collect()
        };
        let (around, mut members, mut visited) = (touched(&self.owners, seed), vec![seed], 0);
        self.owners[seed] = self.aggregates;
        while let Some(&vertex) = members.get(visited) {
            visited += 1;
            for other in self.neighbours[vertex].iter().map(|&other| other as usize) {
                if self.owners[other] == FREE && members.len() < self.limits.min_size {
                    let theirs = touched(&self.owners, other);
                    if around == theirs || theirs.iter().any(|owner| around.contains(owner)) {
                        self.owners[other] = self.aggregates;
                        members.push(other);
                    }
                }
            }
        }
        self.aggregates += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::grid_laplacian;

    fn aggregates(
        matrix: &CsrMatrix,
        min_size: usize,
        max_size: usize,
        max_diameter: usize,
    ) -> Jagged<u32> {
        let found = aggregate(
            matrix,
            |x| (-x).max(0.0),
            Limits { min_size, max_size, max_diameter, min_weight: 0.3 },
            STRENGTH,
        );
        let mut all = found.items.clone();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..matrix.rows() as u32));
        found
    }

    #[test]
    fn an_even_grid_falls_into_squares() {
        for members in aggregates(&grid_laplacian(12, |_, _| 1.0), 4, 6, 2).iter() {
            assert_eq!(members, [0, 1, 12, 13].map(|offset| members[0] + offset));
        }
    }

    #[test]
    fn aggregates_follow_strong_edges_within_their_diameter() {
        let matrix = grid_laplacian(12, |a, b| if a / 12 == b / 12 { 1.0 } else { 0.01 });
        for members in aggregates(&matrix, 25, 37, 3).iter() {
            assert!(members.iter().all(|vertex| vertex / 12 == members[0] / 12), "{members:?}");
            assert_eq!(members.len(), 4);
        }
    }

    #[test]
    fn isolated_vertices_are_kept_apart_from_the_others() {
        let matrix = grid_laplacian(12, |_, _| 1.0);
        for penalty in [10.0, 1e9] {
            let pinned =
                |i, j, at| Some(matrix.values[at] + if i == j && i < 12 { penalty } else { 0.0 });
            for members in aggregates(&matrix.filter_map(pinned), 4, 6, 2).iter() {
                assert!(members.iter().all(|&vertex| (vertex < 12) == (members[0] < 12)));
            }
        }
    }
}
