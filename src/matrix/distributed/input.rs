//! One rank's rows of a matrix, as the user gives them.

use std::sync::Arc;

use crate::Result;
use crate::error::refuse;
use crate::matrix::{
    BlockId, CsrMatrix, Grouping, Halo, Index, Jagged, Layout, Matrix, OffDiagonal, Partition,
    Pattern, places,
};
use crate::ranks::{Messages, Ranks};

/// A square matrix of which each rank holds the rows of its own elements, for
/// [`Solver::distributed`](crate::Solver::distributed). Clones share their data.
#[derive(Clone, Debug)]
pub struct DistributedMatrix {
    ranks: Ranks,
    /// The entries in the columns of this rank's rows.
    pub(crate) own: CsrMatrix,
    /// The others, with a column for each of the `ghosts`.
    outer: CsrMatrix,
    /// The unknowns of other ranks that it has entries for, by their numbers there.
    ghosts: Arc<Messages<u32>>,
}

impl DistributedMatrix {
    /// Copies this rank's rows, of which there may be none. The rows of rank 0 come first in the whole
    /// matrix, then those of rank 1, and so on; `columns` count in the whole matrix. The rest is as for
    /// [`CsrMatrix::from_arrays`]. Only one rank's rows must number below 2³¹.
    ///
    /// # Errors
    ///
    /// If on any rank the lengths disagree, an index is out of range or a value is not finite.
    pub fn from_arrays(
        ranks: &Ranks,
        layout: Layout,
        row_starts: &[impl Index],
        columns: &[impl Index],
        values: &[f64],
    ) -> Result<Self> {
        ranks.together(|| {
            let mut firsts = vec![0];
            for (rank, rows) in ranks.each(layout.rows(row_starts)?)?.into_iter().enumerate() {
                firsts.push(firsts[rank] + rows);
            }
            if firsts[ranks.size()] == 0 {
                refuse!("the matrix has no rows");
            }
            let starts = layout.check(row_starts, columns, values, firsts[ranks.size()])?;
            let row = |row| layout.entries(&starts, columns, values, row);
            Self::from_rows(ranks, &firsts, row)
        })
    }

    /// The number of this rank's rows.
    pub fn rows(&self) -> usize {
        self.own.rows()
    }

    /// Those that it was made on.
    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    /// `firsts` has the first row of each rank, and the number of all.
    fn from_rows<Row: Iterator<Item = (usize, f64)>>(
        ranks: &Ranks,
        firsts: &[usize],
        entries: impl Fn(usize) -> Row + Sync,
    ) -> Result<Self> {
        let mine = firsts[ranks.rank()]..firsts[ranks.rank() + 1];
        // The columns beyond the rank's, and with them any that have no finite value.
        let strays = |(): &mut (), row: usize, list: &mut Vec<(usize, f64)>| {
            let all = entries(row).filter(|own| !mine.contains(&own.0) || !own.1.is_finite());
            all.for_each(|own| list.push(own));
        };
        let strays = Jagged::build(mine.len(), || (), strays);
        for (row, own) in strays.iter().enumerate() {
            if let Some((column, value)) = own.iter().find(|own| !own.1.is_finite()) {
                refuse!("entry ({}, {column}) of the matrix is {value}", mine.start + row);
            }
        }
        let mut others = Vec::from_iter(strays.items.iter().map(|own| own.0));
        others.sort_unstable();
        others.dedup();
        let mut ghosts = Messages::default();
        for &column in &others {
            let rank = firsts.partition_point(|&first| first <= column) - 1;
            ghosts.push(rank, [(column - firsts[rank]) as u32]);
        }
        let own = CsrMatrix::from_rows((mine.len(), mine.len()), |row| {
            let within = entries(row).filter(|own| mine.contains(&own.0));
            within.map(|(column, value)| ((column - mine.start) as u32, value))
        })?;
        let outer = CsrMatrix::from_rows((mine.len(), others.len()), |row| {
            let beyond = strays[row].iter().copied();
            beyond
                .map(|(column, value)| (others.partition_point(|&own| own < column) as u32, value))
        })?;
        Ok(Self { ranks: ranks.clone(), own, outer, ghosts: Arc::new(ghosts) })
    }

    /// The entries of this rank's rows.
    pub(crate) fn nonzeros(&self) -> usize {
        self.own.nonzeros() + self.outer.nonzeros()
    }

    /// Its border, once each rank has put its unknowns into blocks. `ranks` are a solver's.
    pub(crate) fn off_diagonal(
        &self,
        ranks: &Ranks,
        blocks: &Arc<Partition>,
        grouping: Option<&Grouping>,
    ) -> Result<Arc<OffDiagonal>> {
        // Its owner tells the block of each ghost, and its place in that.
        let numbers = grouping.map(|own| places(&own.0));
        let answers = ranks.send(Messages::clone(&self.ghosts))?.flat_map(|&unknown| {
            let unknown = numbers.as_ref().map_or(unknown, |own| own[unknown as usize]);
            let block = blocks.block_of(unknown);
            let BlockId { rank, number, size } = BlockId::own(ranks, blocks, block);
            [[rank, number, size, unknown - blocks.start(block) as u32]]
        });
        let answers = ranks.send(answers)?.items;
        let name = |&[rank, number, size, _]: &[u32; 4]| BlockId { rank, number, size };
        let halo = Halo::new(ranks, answers.iter().map(name).collect())?;
        let ghosts: Vec<_> = answers.iter().map(|own| (halo.column(name(own)), own[3])).collect();

        let entries = |block: usize| {
            blocks.range(block).enumerate().flat_map(|(within, row)| {
                let own = self.outer.entries(grouping.map_or(row, |own| own.0[row] as usize));
                own.map(move |(column, value)| (within, column as usize, value))
            })
        };
        let find = |(): &mut (), block: usize, list: &mut Vec<u32>| {
            list.extend(entries(block).map(|own| ghosts[own.1].0));
            list.sort_unstable();
            list.dedup();
        };
        let lists = Jagged::build(blocks.count(), || (), find);
        let pattern = Arc::new(Pattern::new(blocks.clone(), halo.columns.clone(), lists));
        let fill = |(): &mut (), block: usize, panel: &mut [f64]| {
            for (row, column, value) in entries(block) {
                let (ghost, within) = ghosts[column];
                let columns = pattern.find(block, ghost as usize).expect("the pattern has it");
                panel[(columns.start + within as usize) * blocks.size(block) + row] = value;
            }
        };
        Ok(OffDiagonal::new(Matrix::build(pattern.clone(), || (), fill), halo))
    }
}
