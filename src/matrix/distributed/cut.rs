//! An order of the elements in which Gauss-Seidel can cross ranks with one exchange.
//!
//! If two neighbours on different ranks are relaxed at once, each takes over the other's old values
//! on their face. The jump between them then changes its sign, and under a large penalty hardly its
//! size. So of each such pair, one is relaxed before all inner elements, and the other after them.

use std::sync::Arc;

use crate::Result;
use crate::matrix::{Arrangement, Colouring, Jagged, Matrix};

/// The most exchanges in which the elements agree on their turns. Between two ranks one is enough.
const ROUNDS: usize = 12;

/// The elements of a rank that are coupled to other ranks.
pub struct Cut {
    /// The early ones and the late ones.
    pub sides: [Side; 2],
    /// The side of each ghost.
    pub ghosts: Vec<usize>,
}

pub struct Side {
    /// Picks its elements out of the matrix.
    pub picked: Arrangement,
    /// Their order, with each as a patch of its own.
    pub colouring: Arc<Colouring>,
}

impl Cut {
    /// Colours the graph of the couplings between ranks with two colours, by the parity of the
    /// distance from the lowest element within reach. Only a cycle of odd length defeats that. The
    /// sides are scaled by `factor`, and have runs of this `length`.
    pub fn of(matrix: &Matrix, factor: f64, length: usize) -> Result<Option<Self>> {
        let Some(outer) = &matrix.off_diagonal else { return Ok(None) };
        let (halo, ghosts) = (&outer.halo, &outer.matrix.pattern.blocks);
        let elements = Vec::from_iter((0..ghosts.count()).filter(|&row| !ghosts[row].is_empty()));
        // The name of the lowest element, and in the last bit the parity.
        let name = |row: usize| (halo.ranks.rank() as u64) << 33 | (row as u64) << 1;
        let mut labels = Vec::from_iter((0..ghosts.count()).map(name));
        let exchange =
            |labels: &[u64]| halo.ranks.send(halo.sent.flat_map(|&row| [labels[row as usize]]));
        let mut theirs = exchange(&labels)?.items;
        for _ in 0..ROUNDS {
            let mut has_changed = false;
            for &row in &elements {
                let least = ghosts[row]
                    .iter()
                    .map(|&ghost| theirs[ghost as usize] ^ 1)
                    .fold(u64::MAX, u64::min);
                if least >> 1 < labels[row] >> 1 {
                    (labels[row], has_changed) = (least, true);
                }
            }
            if !halo.ranks.any(has_changed)? {
                break;
            }
            theirs = exchange(&labels)?.items;
        }
        let sides = [0, 1].map(|side| {
            let members = elements.iter().filter(|&&row| labels[row] & 1 == side);
            let picked =
                Arrangement::new(&matrix.pattern, members.map(|&row| row as u32).collect(), factor);
            let singles = (0..picked.order.len() as u32).map(|element| [element]).collect();
            Side {
                colouring: Colouring::new(&picked.pattern.blocks, &singles, length).into(),
                picked,
            }
        });
        Ok(Some(Self { sides, ghosts: theirs.iter().map(|label| (label & 1) as usize).collect() }))
    }

    /// Moves the sides to the two ends of these `runs`, in which the elements have new `numbers`.
    pub fn reorder(&self, runs: &Jagged<u32>, numbers: &[u32]) -> Jagged<u32> {
        let mut is_inner = vec![true; numbers.len()];
        let [mut all, late] = self.sides.each_ref().map(|Side { picked, colouring }| {
            let new = |&member: &u32| numbers[picked.order[member as usize] as usize];
            let members = &colouring.patches().items;
            members.iter().for_each(|member| is_inner[new(member) as usize] = false);
            let ends = colouring.runs().items.iter();
            Jagged::from_iter(
                ends.map(|&[first, end]| members[first as usize..end as usize].iter().map(new)),
            )
        });
        all.append(&runs.filtered(|_, row| is_inner[row as usize]));
        all.append(&late);
        all
    }
}
