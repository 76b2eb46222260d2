//! Lines: chains of elements that are coupled far more strongly along the chain than across it.
//!
//! A flat element has its two large faces there. An error that is smooth along the line and rough
//! across it has little energy, so neither single elements nor the coarse level reduce it.

use crate::matrix::{CsrMatrix, Jagged};
use crate::setup::analysis::stretching::crosswise;

/// A face joins a line if it couples this many times more strongly than the crosswise faces of one
/// of its elements. So lines reach well into the part of the mesh that is not stretched.
const STRONG: f64 = 1.5;

/// Where an element is coupled to one more than this many places back, as in a ring or after a
/// U-turn, the weakest link between them is cut. That keeps the matrix of a line banded, even with a
/// flux that reaches two faces far.
const BANDWIDTH: usize = 3;

const NONE: u32 = u32::MAX;

/// Every element in one line. An element with no strong face is a line of its own. `norms` has
/// one number for each block.
pub fn find(norms: &CsrMatrix) -> Jagged<u32> {
    let couplings = |i: usize| norms.entries(i).filter(move |&(j, _)| j as usize != i);
    let weak = |i| crosswise(&mut Vec::from_iter(couplings(i).map(|(_, norm)| norm.abs())));
    let weak = crate::parallel::tabulate(norms.rows(), weak);
    let mut faces = Vec::new();
    for i in 0..norms.rows() {
        let earlier = couplings(i).filter(|&(j, _)| (j as usize) < i);
        let ratios =
            earlier.map(|(j, norm)| (norm.abs() / weak[i].min(weak[j as usize]), i as u32, j));
        faces.extend(ratios.filter(|face| face.0 > STRONG));
    }
    faces.sort_by(|a, b| b.0.total_cmp(&a.0));

    // The two neighbours of each element in its line, and for an end of a line its other end.
    let mut links = vec![[NONE; 2]; norms.rows()];
    let mut ends = Vec::from_iter(0..norms.rows() as u32);
    for (_, i, j) in faces {
        if [i, j].iter().all(|&k| links[k as usize][1] == NONE) && ends[i as usize] != j {
            let (first, last) = (ends[i as usize], ends[j as usize]);
            (ends[first as usize], ends[last as usize]) = (last, first);
            for (from, to) in [(i, j), (j, i)] {
                links[from as usize] = [to, links[from as usize][0]];
            }
        }
    }

    let (mut lines, mut positions) = (Jagged::default(), vec![None; norms.rows()]);
    for start in (0..norms.rows()).filter(|&i| links[i][1] == NONE && ends[i] as usize >= i) {
        let (mut previous, mut element) = (NONE, start as u32);
        while element != NONE {
            let (here, first) = (lines.items.len(), lines.starts[lines.count()]);
            lines.items.push(element);
            positions[element as usize] = Some(here);
            let others = couplings(element as usize).filter_map(|(j, _)| positions[j as usize]);
            if let Some(there) =
                others.filter(|&there| there >= first && there + BANDWIDTH < here).max()
            {
                let link = |at: usize| {
                    norms.get(lines.items[at] as usize, lines.items[at - 1] as usize).abs()
                };
                let weakest = (there + 1..=here).rev().min_by(|&a, &b| link(a).total_cmp(&link(b)));
                lines.starts.extend(weakest);
            }
            let [a, b] = links[element as usize];
            (previous, element) = (element, if a == previous { b } else { a });
        }
        lines.push([]);
    }
    lines
}

#[test]
fn lines_follow_the_strong_direction_and_are_cut_before_a_ring_closes() {
    // Three rings of eight points, coupled strongly along themselves and weakly to each other.
    let coupling = |i: usize, j: usize| match (i / 8).abs_diff(j / 8) {
        0 if i == j => 300.0,
        0 if [1, 7].contains(&i.abs_diff(j)) => -100.0,
        1 if i % 8 == j % 8 => -1.0,
        _ => 0.0,
    };
    let fill = |(): &mut (), i, row: &mut Vec<_>| {
        row.extend((0..24).map(|j| (j as u32, coupling(i, j))).filter(|entry| entry.1 != 0.0));
    };
    let lines = find(&CsrMatrix::build((24, 24), || (), fill));
    assert_eq!(Vec::from_iter(lines.iter().map(<[u32]>::len)), [7, 1, 7, 1, 7, 1]);
    for pair in lines.iter().flat_map(|line| line.windows(2)) {
        assert_eq!(coupling(pair[0] as usize, pair[1] as usize), -100.0);
    }
}
