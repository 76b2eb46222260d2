//! The tree of aggregates: the mesh is split from the top down into connected parts.

use super::metis::{self, Idx};
use crate::matrix::{Graph, Jagged};
use crate::random::Seed;

/// The members of each aggregate, level by level from the finest. Those of the first level are
/// elements, those of each other are the aggregates of the level before, and the last level is the
/// whole mesh.
///
/// Every aggregate is split `split` ways, until the parts are as near as can be to `split`
/// elements. Where the graph is one rank's part of `total` elements, the first split is such that
/// the aggregates come out as large as on one rank.
pub fn aggregate(graph: &Graph, total: usize, split: usize, seed: Seed) -> Vec<Jagged<u32>> {
    let (count, ways) = (graph.count(), split as f64);
    if count == 0 {
        return Vec::new();
    }
    let whole_depth = ((total as f64).log(ways).round() - 1.0).max(f64::from(total >= 2 * split));
    let smallest = ways.powf(whole_depth) * (count as f64 / total as f64);
    let depth = smallest.log(ways).round().max(f64::from(smallest.round() >= 2.0)) as usize;
    let first_split = (smallest / ways.powi(depth as i32 - 1)).round() as usize;
    let mut levels = Vec::new();
    let mut groups: Jagged<u32> = std::iter::once(0..count as u32).collect();
    let mut local = vec![OUTSIDE; count];
    for level in 0..depth {
        let (mut parts, mut children) = (Jagged::default(), Jagged::default());
        let split = if level == 0 { first_split } else { split };
        for (number, members) in groups.iter().enumerate() {
            let subgraph = Subgraph::new(graph, members, &mut local);
            let labels = subgraph.split(split, None, seed.branch(level).branch(number));
            let numbered = labels.iter().map(|&label| label as usize).zip(members.iter().copied());
            let first = parts.count() as u32;
            for part in Jagged::group(split, numbered).iter().filter(|part| !part.is_empty()) {
                parts.push(part.iter().copied());
            }
            children.push(first..parts.count() as u32);
        }
        levels.push(children);
        groups = parts;
    }
    levels.push(groups);
    levels.reverse();
    levels
}

/// The elements of each of `parts` ranks, with about equal sums of their `loads`.
#[cfg(feature = "cli")]
pub fn partition(graph: &Graph, loads: &[usize], parts: usize) -> Jagged<u32> {
    let all = Vec::from_iter(0..graph.count() as u32);
    let subgraph = Subgraph::new(graph, &all, &mut vec![OUTSIDE; all.len()]);
    let weights = integer_weights(&Vec::from_iter(loads.iter().map(|&load| load as f64)));
    let labels = subgraph.split(parts, Some(&weights), Seed(0));
    Jagged::group(parts, labels.iter().map(|&label| label as usize).zip(0..))
}

/// METIS takes positive integers and adds them up in 32 bits, so their mean is 100 where that fits.
fn integer_weights(weights: &[f64]) -> Vec<Idx> {
    let total = (100.0 * weights.len() as f64).min(f64::from(Idx::MAX / 4));
    let scale = total / weights.iter().sum::<f64>();
    weights.iter().map(|weight| ((weight * scale) as Idx).max(1)).collect()
}

const OUTSIDE: Idx = -1;

/// The graph among some vertices, in the form that METIS takes.
struct Subgraph {
    starts: Vec<Idx>,
    neighbours: Vec<Idx>,
    weights: Vec<Idx>,
}

impl Subgraph {
    /// `local` has an entry for each vertex of `graph`, all `OUTSIDE` before and after.
    fn new(graph: &Graph, members: &[u32], local: &mut [Idx]) -> Self {
        for (position, &vertex) in members.iter().enumerate() {
            local[vertex as usize] = position as Idx;
        }
        let (mut starts, mut neighbours, mut strengths) = (vec![0], Vec::new(), Vec::new());
        for &vertex in members {
            for &(next, strength) in &graph.edges[vertex as usize] {
                if local[next as usize] != OUTSIDE {
                    neighbours.push(local[next as usize]);
                    strengths.push(f64::from(strength.min(f32::MAX)));
                }
            }
            starts.push(neighbours.len() as Idx);
        }
        members.iter().for_each(|&vertex| local[vertex as usize] = OUTSIDE);
        Self { starts, neighbours, weights: integer_weights(&strengths) }
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    fn edges(&self, vertex: usize) -> impl Iterator<Item = (usize, Idx)> {
        let range = self.starts[vertex] as usize..self.starts[vertex + 1] as usize;
        range.map(|edge| (self.neighbours[edge] as usize, self.weights[edge]))
    }

    /// The part of each vertex, below `parts`. Parts are connected if the graph is.
    fn split(&self, parts: usize, loads: Option<&[Idx]>, seed: Seed) -> Vec<Idx> {
        let count = self.count();
        // METIS complains on standard output when a bisection leaves a side without vertices.
        let parts = parts.min(count / 2).max(1);
        if self.neighbours.is_empty() {
            return (0..count).map(|vertex| (vertex * parts / count) as Idx).collect();
        }
        let arrays = [&self.starts, &self.neighbours, &self.weights].map(Vec::as_slice);
        let mut labels = metis::split(arrays, loads, parts, (seed.0 >> 33) as Idx);
        self.connect(&mut labels, parts);
        labels
    }

    /// Keeps the largest piece of each part, and gives every other piece to the part that it is
    /// coupled to most strongly. A piece that touches none keeps its label.
    fn connect(&self, labels: &mut [Idx], parts: usize) {
        let pieces = self.pieces(labels);
        let mut loose: Vec<&[usize]> = pieces.iter().collect();
        loose.sort_by_key(|piece| std::cmp::Reverse(piece.len()));
        let (mut settled, mut taken) = (vec![false; self.count()], vec![false; parts]);
        loose.retain(|piece| {
            let is_loose = std::mem::replace(&mut taken[labels[piece[0]] as usize], true);
            piece.iter().for_each(|&vertex| settled[vertex] = !is_loose);
            is_loose
        });
        loop {
            let before = loose.len();
            loose.retain(|piece| {
                let mut couplings = vec![0; parts];
                let edges = piece.iter().flat_map(|&vertex| self.edges(vertex));
                for (next, weight) in edges.filter(|&(next, _)| settled[next]) {
                    couplings[labels[next] as usize] += weight;
                }
                let coupled = (0..parts).filter(|&part| couplings[part] > 0);
                let Some(part) = coupled.max_by_key(|&part| couplings[part]) else { return true };
                for &vertex in *piece {
                    (labels[vertex], settled[vertex]) = (part as Idx, true);
                }
                false
            });
            if loose.len() == before {
                return;
            }
        }
    }

    /// The connected sets of vertices with equal labels.
    fn pieces(&self, labels: &[Idx]) -> Jagged<usize> {
        let (mut pieces, mut seen) = (Jagged::default(), vec![false; self.count()]);
        for start in 0..self.count() {
            if std::mem::replace(&mut seen[start], true) {
                continue;
            }
            let (mut piece, mut visited) = (vec![start], 0);
            while let Some(&vertex) = piece.get(visited) {
                visited += 1;
                for (next, _) in self.edges(vertex) {
                    if labels[next] == labels[start] && !std::mem::replace(&mut seen[next], true) {
                        piece.push(next);
                    }
                }
            }
            pieces.push(piece);
        }
        pieces
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A square grid with every `gap`-th vertical line of edges cut.
    fn grid(side: u32, gap: u32) -> Graph {
        let neighbours = |vertex: u32| {
            let (x, y) = (vertex % side, vertex / side);
            let steps = [
                (y > 0).then(|| vertex - side),
                (x % gap > 0).then(|| vertex - 1),
                (x + 1 < side && (x + 1) % gap > 0).then(|| vertex + 1),
                (y + 1 < side).then(|| vertex + side),
            ];
            // Uneven weights tempt METIS into parts that fall apart.
            steps
                .into_iter()
                .flatten()
                .map(move |next| (next, ((vertex + next) % 7).pow(3) as f32 + 0.01))
        };
        Graph { edges: (0..side * side).map(neighbours).collect() }
    }

    /// The elements of each aggregate, level by level.
    fn flattened(tree: &[Jagged<u32>]) -> Vec<Jagged<u32>> {
        let mut levels = vec![tree[0].clone()];
        for level in &tree[1..] {
            let below = levels.last().unwrap();
            let elements = |children: &[u32]| {
                children.iter().flat_map(|&c| below[c as usize].to_vec()).collect::<Vec<_>>()
            };
            levels.push(level.iter().map(elements).collect());
        }
        levels
    }

    #[test]
    fn aggregates_are_connected_and_split_evenly() {
        let graph = grid(33, u32::MAX);
        let levels = flattened(&aggregate(&graph, 33 * 33, 4, Seed(1)));
        let counts: Vec<_> = levels.iter().map(Jagged::count).collect();
        assert_eq!(counts[1..], [64, 16, 4, 1]);
        assert!((240..=256).contains(&counts[0]), "{counts:?}");
        for members in levels.iter().flat_map(Jagged::iter) {
            let subgraph = Subgraph::new(&graph, members, &mut vec![OUTSIDE; graph.count()]);
            assert_eq!(subgraph.pieces(&vec![0; members.len()]).count(), 1);
        }
    }

    #[test]
    fn a_part_of_a_mesh_gets_aggregates_as_large_as_the_whole() {
        let graph = grid(32, u32::MAX);
        for total in [1024, 2048, 3000, 4096, 50_000] {
            let size = total as f64 / 8f64.powf((total as f64).log(8.0).round() - 1.0);
            let found = 1024.0 / aggregate(&graph, total, 8, Seed(1))[0].count() as f64;
            assert!((found / size - 1.0).abs() < 0.2, "{total}: {found} against {size}");
        }
    }

    #[test]
    fn every_element_is_in_one_aggregate_of_each_level() {
        for (side, gap) in [(1, 9), (3, 9), (20, 99), (20, 3), (20, 1)] {
            for mut level in
                flattened(&aggregate(&grid(side, gap), side.pow(2) as usize, 8, Seed(2)))
            {
                assert!(level.iter().all(|members| !members.is_empty()));
                level.items.sort_unstable();
                assert!(level.items.into_iter().eq(0..side * side));
            }
        }
    }
}
