//! Unknowns that the user has not grouped by element.

use std::sync::Arc;

use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{CsrMatrix, Hints, Jagged, Partition, Row};
use crate::parallel::places;

/// The user's number of each unknown, once those of each element are adjacent.
#[derive(Clone, Debug)]
pub struct Grouping(pub Arc<Vec<u32>>);

impl Grouping {
    /// Groups by the element of each unknown, and also returns the sizes of the elements.
    pub fn of(elements: &[u32], rows: usize) -> Result<(Self, Vec<usize>)> {
        let length = elements.len();
        require!(
            length == rows,
            "the element map has {length} entries, but the matrix has {rows} rows"
        );
        let count = elements.iter().max().map_or(0, |&last| last as usize + 1);
        require!(
            count <= rows,
            "the element map names element {}, but there are only {rows} unknowns",
            count - 1
        );
        let members = Jagged::group(count, elements.iter().map(|&id| id as usize).zip(0u32..));
        if let Some(empty) = members.iter().position(<[u32]>::is_empty) {
            refuse!(
                "the element map gives no unknown to element {empty}; elements count from 0, without gaps"
            );
        }
        let sizes = members.iter().map(<[u32]>::len).collect();
        Ok((Self(Arc::new(members.items)), sizes))
    }

    /// The matrix with its rows and columns in the grouped order.
    pub fn matrix(&self, matrix: &CsrMatrix) -> CsrMatrix {
        let numbers = places(&self.0);
        let fill = |(): &mut (), row: usize, entries: &mut Row| {
            let given = matrix.entries(self.0[row] as usize);
            entries.extend(given.map(|(column, value)| (numbers[column as usize], value)));
            entries.sort_unstable_by_key(|entry| entry.0);
        };
        CsrMatrix::build(matrix.shape(), || (), fill)
    }

    /// Puts every hint with a row for each unknown into the grouped order. A hint of another length
    /// is left for the level that uses it to refuse.
    pub fn hints(&self, mut hints: Hints, blocks: &Partition) -> Hints {
        let (order, by_element) = (&self.0, blocks.count() == blocks.unknowns());
        let positions = hints.coordinates.iter_mut().filter(|_| !by_element);
        for vector in positions.chain(&mut hints.near_null).chain(&mut hints.null_space) {
            if vector.len() == order.len() {
                *vector = order.iter().map(|&row| vector[row as usize]).collect();
            }
        }
        let first = hints.levels.first_mut().map(|level| &mut level.prolongation);
        let transfer = hints.embedding.as_mut().or(first);
        if let Some(transfer) = transfer.filter(|transfer| transfer.rows() == order.len()) {
            let copy = |(): &mut (), row: usize, entries: &mut Row| {
                entries.extend(transfer.entries(order[row] as usize))
            };
            *transfer = CsrMatrix::build(transfer.shape(), || (), copy);
        }
        hints
    }
}
