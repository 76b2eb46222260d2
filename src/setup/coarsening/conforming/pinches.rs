//! Splits the continuous functions at pinch points: nodes where regions of a high coefficient touch
//! only through elements of a low one, as in a checkerboard.
//!
//! The DG space lets such regions move against each other at little energy, and the smoother cannot
//! see that. A continuous function would couple them, and leave those modes to the Krylov method.

use super::nodes::root;
use crate::matrix::{CsrMatrix, Jagged, Row};
use crate::setup::fine::Fine;

/// An element does not join two parts that are both this many times stiffer.
const CONTRAST: f64 = 10.0;

/// The embedding with a column for each part of a function, and which columns are such parts.
pub fn split(embedding: &CsrMatrix, fine: &Fine) -> (CsrMatrix, Vec<bool>) {
    let (blocks, functions) = (&fine.operator.pattern.rows, embedding.transposed());
    // For each function that falls apart, its elements with the number of their part.
    let divide = |pieces: &mut Vec<(u32, f64)>, function: usize, parts: &mut Vec<(u32, u32)>| {
        pieces.clear();
        for (row, value) in functions.entries(function) {
            let (element, energy) =
                (blocks.block_of(row) as u32, (value / fine.scaling[row as usize]).powi(2));
            match pieces.last_mut() {
                Some(last) if last.0 == element => last.1 += energy,
                _ => pieces.push((element, energy)),
            }
        }
        let least = pieces.iter().map(|piece| piece.1).fold(f64::INFINITY, f64::min);
        if pieces.iter().filter(|piece| piece.1 > CONTRAST * least).count() > 1 {
            let labels = label(pieces, &fine.operator.pattern.blocks);
            parts.extend(pieces.iter().map(|piece| piece.0).zip(labels));
        }
    };
    let parts = Jagged::build(functions.rows(), Vec::new, divide);

    let (mut firsts, mut is_part) = (Vec::new(), Vec::new());
    for pieces in parts.iter() {
        let count = pieces.iter().map(|piece| piece.1 + 1).max().unwrap_or(1) as usize;
        firsts.push(is_part.len() as u32);
        is_part.extend(std::iter::repeat_n(count > 1, count));
    }
    if is_part.len() == functions.rows() {
        return (embedding.clone(), is_part);
    }
    let renumber = |_: &mut (), row: usize, entries: &mut Row| {
        let element = blocks.block_of(row as u32) as u32;
        entries.extend(embedding.entries(row).map(|(function, value)| {
            let part = parts[function as usize].iter().find(|piece| piece.0 == element);
            (firsts[function as usize] + part.map_or(0, |piece| piece.1), value)
        }));
    };
    (CsrMatrix::build((embedding.rows(), is_part.len()), || (), renumber), is_part)
}

/// The part of each piece, from its element and its energy there. Neighbours are joined from the
/// stiffest down.
fn label(pieces: &[(u32, f64)], neighbours: &Jagged<u32>) -> Vec<u32> {
    let mut links = Vec::new();
    for (a, &(element, energy)) in (0..).zip(pieces) {
        for other in neighbours[element as usize].iter().filter(|&&other| other != element) {
            if let Ok(b) = pieces.binary_search_by_key(other, |piece| piece.0) {
                links.push((energy.min(pieces[b].1), energy.max(pieces[b].1), a, b as u32));
            }
        }
    }
    links.sort_by(|x, y| y.0.total_cmp(&x.0).then(y.1.total_cmp(&x.1)));
    // The root of a part is its stiffest piece.
    let mut parents: Vec<u32> = (0..pieces.len() as u32).collect();
    for (bridge, _, a, b) in links {
        let mut roots = [a, b].map(|piece| root(&mut parents, piece));
        roots.sort_by(|&x, &y| pieces[x as usize].1.total_cmp(&pieces[y as usize].1));
        if pieces[roots[0] as usize].1 <= CONTRAST * bridge {
            parents[roots[0] as usize] = roots[1];
        }
    }
    let roots: Vec<u32> = (0..pieces.len() as u32).map(|piece| root(&mut parents, piece)).collect();
    let earlier_roots = |root| (0..root).filter(|&piece| roots[piece as usize] == piece).count();
    roots.iter().map(|&root| earlier_roots(root) as u32).collect()
}

#[test]
fn only_stiff_elements_that_do_not_touch_are_parted() {
    let ring: Jagged<u32> = [[1, 3], [0, 2], [1, 3], [0, 2]].into_iter().collect();
    for (energies, parts) in [
        ([20.0, 0.1, 2000.0, 0.2], [0, 1, 1, 1]),
        ([20.0, 3.0, 2000.0, 0.2], [0; 4]),
        ([20.0, 2000.0, 0.1, 0.2], [0; 4]),
    ] {
        assert_eq!(label(&(0..).zip(energies).collect::<Vec<_>>(), &ring), parts);
    }
}
