//! The whole system, cut into one share for each rank.

use crate::error::refuse;
use crate::matrix::partitioning::partition;
use crate::matrix::{Graph, Hints, Jagged, Matrix, SingularBlock};
use crate::parallel::places;
use crate::ranks::Messages;
use crate::setup::plan::asked_method;
use crate::{Config, Error, Method, Result};

/// What rank 0 sends for a setup.
#[derive(Default)]
pub struct Scatter {
    pub config: Messages<u8>,
    pub sizes: Messages<usize>,
    pub starts: Messages<usize>,
    pub columns: Messages<u32>,
    pub values: Messages<f64>,
    pub faces: Messages<[u32; 2]>,
    /// The near-null vectors, and then the null vectors.
    pub vectors: Messages<f64>,
    /// Whether there are faces, and the counts of near-null vectors and of null vectors.
    pub counts: Messages<[usize; 3]>,
}

impl Scatter {
    /// Partitions the elements. Also returns the elements and the user's unknowns of each rank.
    pub fn of(
        matrix: Matrix,
        hints: &Hints,
        config: &Config,
        parts: usize,
    ) -> Result<(Self, [Jagged<u32>; 2])> {
        log::info!("partitioning the elements among {parts} ranks");
        // Check the blocks here, where an error can still name the user's number of the element. The
        // direct solver takes singular ones, unless a row is zero.
        let has_direct = matches!(asked_method(config), Method::Auto | Method::Direct);
        if let Err(SingularBlock(block)) = matrix.inverse_diagonal()
            && !(has_direct
                && matrix
                    .to_csr()
                    .filtered(|_, _, value| value != 0.0)
                    .columns
                    .iter()
                    .all(|row| !row.is_empty()))
        {
            return Err(Error::singular_block(block));
        }
        let (blocks, rows) = (&matrix.pattern.rows, matrix.rows());
        if let Some(length) = hints.near_null.iter().map(Vec::len).find(|&length| length != rows) {
            refuse!("a near-null vector has {length} entries, but the matrix has {rows} rows");
        }
        let graph =
            Graph::of_elements(&matrix, &matrix.diagonal_scaling(), hints.faces.as_deref())?;
        let loads =
            Vec::from_iter((0..blocks.count()).map(|row| matrix.pattern.panel_range(row).len()));
        let elements = partition(&graph, &loads, parts);
        let of_element = |&element: &u32| blocks.range(element as usize).map(|row| row as u32);
        let mut unknowns: Jagged<u32> =
            elements.iter().map(|part| part.iter().flat_map(of_element)).collect();

        let (entries, numbers, positions) =
            (matrix.to_csr(), places(&unknowns.items), places(&elements.items));
        let mut scatter = Self::default();
        scatter.columns.items.reserve_exact(entries.nonzeros());
        scatter.values.items.reserve_exact(entries.nonzeros());
        let text = toml::to_string(config).map_err(|cause| Error::Input(cause.to_string()))?;
        for rank in 0..parts {
            let (range, rows) = (elements.range(rank), &unknowns[rank]);
            scatter.config.push(rank, text.bytes());
            let sizes = elements[rank].iter().map(|&element| blocks.size(element as usize));
            scatter.sizes.push(rank, sizes);
            let ends = rows.iter().scan(0, |end, &row| {
                *end += entries.columns[row as usize].len();
                Some(*end)
            });
            scatter.starts.push(rank, [0].into_iter().chain(ends));
            for &row in rows {
                let all = entries.entries(row as usize);
                scatter.columns.push(rank, all.clone().map(|entry| numbers[entry.0 as usize]));
                scatter.values.push(rank, all.map(|entry| entry.1));
            }
            let faces = hints.faces.iter().flatten();
            let faces = faces.map(|&(a, b)| [a, b].map(|element| positions[element as usize]));
            let within = faces.filter(|pair| pair.iter().all(|&at| range.contains(&(at as usize))));
            scatter.faces.push(rank, within.map(|pair| pair.map(|at| at - range.start as u32)));
            for vector in hints.near_null.iter().chain(&hints.null_space) {
                scatter.vectors.push(rank, rows.iter().map(|&row| vector[row as usize]));
            }
            let counts = [hints.faces.iter().len(), hints.near_null.len(), hints.null_space.len()];
            scatter.counts.push(rank, [counts]);
        }
        if let Some(grouping) = &hints.grouping {
            unknowns.items.iter_mut().for_each(|row| *row = grouping.0[*row as usize]);
        }
        Ok((scatter, [elements, unknowns]))
    }
}
