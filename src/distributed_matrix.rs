//! One rank's rows of a matrix, as the user gives them.

use std::sync::Arc;

use crate::backend::cuda::Strays;
use crate::device_matrix::download;
use crate::error::{refuse, require};
use crate::matrix::{
    BlockId, CsrMatrix, Grouping, Halo, Index, Jagged, Layout, Matrix, OffDiagonal, Partition,
    Pattern,
};
use crate::parallel::places;
use crate::ranks::{Messages, Ranks};
use crate::{Config, DeviceMatrix, DeviceSlice, Result};

/// A square matrix of which each rank holds the rows of its own elements, for
/// [`Solver::distributed`](crate::Solver::distributed). Clones share their data.
#[derive(Clone, Debug)]
pub struct DistributedMatrix {
    ranks: Ranks,
    /// The entries in the columns of this rank's rows.
    pub(crate) own: DeviceMatrix,
    /// The entries in the columns of other ranks, with a column for each of the `ghosts`.
    off_diagonal: CsrMatrix,
    /// The unknowns of other ranks that it has entries for, by their numbers there.
    ghosts: Arc<Messages<u32>>,
}

impl DistributedMatrix {
    /// Copies this rank's rows, of which there may be none. The rows of rank 0 come first in the
    /// whole matrix, then those of rank 1, and so on; `columns` count in the whole matrix. The rest
    /// is as for [`CsrMatrix::from_arrays`]. The limit of 2³¹ rows holds for each rank alone.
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
            let firsts = first_rows(ranks, layout.rows(row_starts.len())?)?;
            Self::from_host(ranks, &firsts, layout, (row_starts, columns, values))
        })
    }

    /// The same from arrays on a GPU, which are taken as by [`DeviceMatrix::from_arrays`]. The host gets
    /// only the entries in the columns of other ranks. Some ranks may call the one and some the other.
    ///
    /// # Errors
    ///
    /// As for those two.
    pub fn from_device_arrays<S: Index, C: Index>(
        ranks: &Ranks,
        layout: Layout,
        row_starts: DeviceSlice<S>,
        columns: DeviceSlice<C>,
        values: DeviceSlice<f64>,
        config: &Config,
    ) -> Result<Self> {
        ranks.together(|| {
            let (firsts, arrays) =
                (first_rows(ranks, layout.rows(row_starts.len())?)?, (row_starts, columns, values));
            let window = [firsts[ranks.rank()], firsts[ranks.size()]];
            let Some((own, Strays { columns, values })) =
                DeviceMatrix::on_device(layout, arrays, window, config)
            else {
                let (row_starts, columns, values) = download(arrays, config)?;
                return Self::from_host(ranks, &firsts, layout, (&row_starts, &columns, &values));
            };
            let (layout, rows) = (Layout::block_csr(layout.block_size), own.rows());
            let strays = |(): &mut (), row: usize, list: &mut Vec<(usize, f64)>| {
                if !values.is_empty() {
                    list.extend(layout.entries(&columns.starts, &columns.items, &values, row));
                }
            };
            CsrMatrix::creating(values.len(), || {
                Self::new(ranks, &firsts, own, &Jagged::build(rows, || (), strays))
            })
        })
    }

    /// The number of this rank's rows.
    pub fn rows(&self) -> usize {
        self.own.rows()
    }

    /// The ranks that share the matrix.
    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    fn from_host(
        ranks: &Ranks,
        firsts: &[usize],
        layout: Layout,
        (row_starts, columns, values): (&[impl Index], &[impl Index], &[f64]),
    ) -> Result<Self> {
        CsrMatrix::creating(values.len(), || {
            let starts = layout.check(row_starts, columns, values, firsts[ranks.size()])?;
            let entries = |row| layout.entries(&starts, columns, values, row);
            let mine = firsts[ranks.rank()]..firsts[ranks.rank() + 1];
            // One pass finds both the entries in other ranks' columns and those that are not finite.
            let strays = |(): &mut (), row: usize, list: &mut Vec<(usize, f64)>| {
                let all = entries(row).filter(|(j, value)| !mine.contains(j) || !value.is_finite());
                all.for_each(|entry| list.push(entry));
            };
            let strays = Jagged::build(mine.len(), || (), strays);
            for (row, list) in strays.iter().enumerate() {
                if let Some((column, value)) = list.iter().find(|(_, value)| !value.is_finite()) {
                    refuse!("entry ({}, {column}) of the matrix is {value}", mine.start + row);
                }
            }
            let own = CsrMatrix::from_rows((mine.len(), mine.len()), |row| {
                let within = entries(row).filter(|(column, _)| mine.contains(column));
                within.map(|(column, value)| ((column - mine.start) as u32, value))
            })?;
            Self::new(ranks, firsts, DeviceMatrix::on_host(own), &strays)
        })
    }

    /// `strays` has the entries of each row in the columns of other ranks.
    fn new(
        ranks: &Ranks,
        firsts: &[usize],
        own: DeviceMatrix,
        strays: &Jagged<(usize, f64)>,
    ) -> Result<Self> {
        let mut others = Vec::from_iter(strays.items.iter().map(|entry| entry.0));
        others.sort_unstable();
        others.dedup();
        let mut ghosts = Messages::default();
        for &column in &others {
            let rank = firsts.partition_point(|&first| first <= column) - 1;
            ghosts.push(rank, [(column - firsts[rank]) as u32]);
        }
        let ghost = |column: usize| others.partition_point(|&other| other < column) as u32;
        let off_diagonal = CsrMatrix::from_rows((own.rows(), others.len()), |row| {
            strays[row].iter().map(move |&(column, value)| (ghost(column), value))
        })?;
        Ok(Self { ranks: ranks.clone(), own, off_diagonal, ghosts: Arc::new(ghosts) })
    }

    /// The entries of this rank's rows.
    pub(crate) fn nonzeros(&self) -> usize {
        self.own.nonzeros() + self.off_diagonal.nonzeros()
    }

    /// The off-diagonal block, once each rank has put its unknowns into `blocks`. Its halo
    /// communicates over `ranks`, which are the solver's.
    pub(crate) fn off_diagonal(
        &self,
        ranks: &Ranks,
        blocks: &Arc<Partition>,
        grouping: Option<&Grouping>,
    ) -> Result<Arc<OffDiagonal>> {
        // The owner of each ghost unknown answers with its block, and its place within that.
        let numbers = grouping.map(|grouping| places(&grouping.0));
        let answers = ranks.send(Messages::clone(&self.ghosts))?.flat_map(|&unknown| {
            let unknown = numbers.as_ref().map_or(unknown, |new| new[unknown as usize]);
            let block = blocks.block_of(unknown);
            let BlockId { rank, number, size } = BlockId::own(ranks, blocks, block);
            [[rank, number, size, unknown - blocks.start(block) as u32]]
        });
        let answers = ranks.send(answers)?.items;
        let name = |&[rank, number, size, _]: &[u32; 4]| BlockId { rank, number, size };
        let halo = Halo::new(ranks, answers.iter().map(name).collect())?;
        let ghosts: Vec<_> = answers.iter().map(|id| (halo.column(name(id)), id[3])).collect();

        let entries = |block: usize| {
            blocks.range(block).enumerate().flat_map(|(within, row)| {
                let row = grouping.map_or(row, |grouping| grouping.0[row] as usize);
                let entries = self.off_diagonal.entries(row);
                entries.map(move |(column, value)| (within, column as usize, value))
            })
        };
        let coupled = |block| entries(block).map(|(_, column, _)| ghosts[column].0);
        let pattern = Arc::new(Pattern::from_unsorted(blocks, &halo.columns, coupled));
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

/// The first row of each rank, followed by the number of all rows. This one has so many `rows`.
fn first_rows(ranks: &Ranks, rows: usize) -> Result<Vec<usize>> {
    let mut firsts = vec![0];
    for (rank, rows) in ranks.each(rows)?.into_iter().enumerate() {
        firsts.push(firsts[rank] + rows);
    }
    require!(firsts[ranks.size()] > 0, "the matrix has no rows");
    Ok(firsts)
}
