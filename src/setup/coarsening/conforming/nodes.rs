//! Reads the continuous space off a matrix in a nodal basis with nodes on the faces.
//!
//! The penalty couples an unknown most strongly to its twin: the one at the same place in the next
//! element. Twins, and their twins, make one continuous function.

use crate::matrix::{CsrMatrix, Jagged};
use crate::parallel;
use crate::setup::fine::Fine;
use crate::{Error, Result};

/// The largest coupling, against the diagonal, that still counts as cancelled. Matrices from text
/// files have lost digits, which the penalty magnifies.
const LEAK: f64 = 1e-3;

/// A mesh has fewer elements than this for each node, so more means that nodes were merged wrongly.
const MAX_ELEMENTS_PER_NODE: usize = 8;

/// The embedding: a one in each row, in the column of the unknown's node.
pub fn find(fine: &Fine) -> Result<CsrMatrix> {
    log::info!("looking for the continuous space");
    let (blocks, choices) = (&fine.operator.pattern.rows, choices(fine));
    let mut parents: Vec<u32> = (0..blocks.unknowns() as u32).collect();
    for element in 0..blocks.count() {
        for &(row, twin) in choices[element].iter().filter(|(row, twin)| row < twin) {
            if choices[blocks.block_of(twin)].binary_search(&(twin, row)).is_ok() {
                let (a, b) = (root(&mut parents, row), root(&mut parents, twin));
                parents[a.max(b) as usize] = a.min(b);
            }
        }
    }

    // A root is the first of its group, so nodes are numbered in the order of the elements.
    let (mut nodes, mut last_element) = (vec![0; parents.len()], Vec::new());
    for element in 0..blocks.count() {
        for unknown in blocks.range(element) {
            let first = root(&mut parents, unknown as u32) as usize;
            if first == unknown {
                nodes[unknown] = last_element.len() as u32;
                last_element.push(element);
                continue;
            }
            nodes[unknown] = nodes[first];
            if std::mem::replace(&mut last_element[nodes[first] as usize], element) == element {
                return Err(refusal(format!("two unknowns of element {element} fall on one node")));
            }
        }
    }
    let count = last_element.len();
    let too_few = count < blocks.max_size() || count * MAX_ELEMENTS_PER_NODE < blocks.count();
    if count == nodes.len() || too_few {
        return Err(refusal(format!("the {} unknowns fall on {count} nodes", nodes.len())));
    }
    let columns: Jagged<u32> = nodes.iter().map(|&node| [node]).collect();
    Ok(CsrMatrix::from_parts(count, columns, vec![1.0; nodes.len()]))
}

/// If the functions are continuous, all face terms cancel between two that share no element.
/// `embedding` has the node of each unknown, and `unknowns` those of each node. `size` measures an
/// entry of `coarse` against its diagonal.
pub fn check(
    fine: &Fine,
    [embedding, unknowns]: [&Jagged<u32>; 2],
    coarse: &CsrMatrix,
    size: impl Fn(usize, usize, f64) -> f64 + Sync,
) -> Result<()> {
    let (blocks, nodes) = (&fine.operator.pattern.rows, &embedding.items);
    let leak = |beside: &mut Vec<usize>, node: usize| {
        for &unknown in &unknowns[node] {
            let element = &nodes[blocks.range(blocks.block_of(unknown))];
            element.iter().for_each(|&other| beside[other as usize] = node);
        }
        let leaks = |&(other, value): &(u32, f64)| {
            beside[other as usize] != node && size(node, other as usize, value) > LEAK
        };
        coarse.entries(node).find(leaks).map(|(other, _)| (node, other as usize))
    };
    let first_in = |mut nodes: std::ops::Range<usize>| {
        let mut beside = vec![usize::MAX; coarse.rows()];
        nodes.find_map(|node| leak(&mut beside, node))
    };
    let first = parallel::map_ranges(coarse.rows(), &first_in).into_iter().flatten().next();
    let Some((a, b)) = first else { return Ok(()) };
    let [a, b] = [a, b].map(|node| unknowns[node][0]);
    Err(refusal(format!("the functions through the unknowns {a} and {b} have jumps")))
}

fn refusal(cause: String) -> Error {
    Error::Input(format!(
        "the matrix shows no continuous space: {cause}. That needs a diffusion term and a nodal \
         basis with nodes on the faces; give the embedding, or use another method"
    ))
}

/// For each element, ascending pairs of one of its unknowns and a possible twin: the unknown of a
/// neighbour to which it has the most negative scaled coupling.
fn choices(fine: &Fine) -> Jagged<(u32, u32)> {
    let (operator, scaling, pattern) = (&fine.operator, &fine.scaling, &fine.operator.pattern);
    // In a negative definite matrix, all signs are reversed.
    let mut sign = 1.0;
    operator.for_each_entry(0, |row, column, value, _| {
        if (row, column) == (0, 0) && value < 0.0 {
            sign = -1.0;
        }
    });
    let choose = |best: &mut Vec<(f64, u32)>, element: usize, pairs: &mut Vec<(u32, u32)>| {
        let (rows, neighbours) = (pattern.rows.range(element), pattern.blocks[element].len());
        best.clear();
        best.resize(rows.len() * neighbours, (0.0, 0));
        operator.for_each_entry(element, |row, column, value, position| {
            let best = &mut best[(row - rows.start) * neighbours + position];
            if !rows.contains(&column) && sign * value * scaling[column] < best.0 {
                *best = (sign * value * scaling[column], column as u32);
            }
        });
        for (row, best) in rows.clone().zip(best.chunks(neighbours.max(1))) {
            pairs.extend(best.iter().filter(|best| best.0 < 0.0).map(|best| (row as u32, best.1)));
        }
    };
    Jagged::build(pattern.rows.count(), Vec::new, choose)
}

/// The root of a tree in a forest of disjoint sets.
pub fn root(parents: &mut [u32], mut unknown: u32) -> u32 {
    while parents[unknown as usize] != unknown {
        parents[unknown as usize] = parents[parents[unknown as usize] as usize];
        unknown = parents[unknown as usize];
    }
    unknown
}
