//! A model of the time and the memory that each scheme takes, from the sizes of the matrix alone.
//!
//! Times are in seconds of a two-core CPU, but only their ratios matter. The model is the same on
//! every CPU and GPU, so that the choice, and with it the result, does not depend on the machine. The one
//! exception is [`REPEATED`], since only a CPU's setup finds equal blocks.

use crate::matrix::Supernodes;
use crate::setup::Scheme;
use crate::setup::analysis::{Analysis, Discretisation, Fields};
use crate::{Result, Smoother};

/// The time to read a byte in a cycle, and to do an operation in a small factorisation.
const BYTE: f64 = 1.0 / 14e9;
const FLOP: f64 = 1.0 / 20e9;

/// The setup time for each stored entry: of the matrix, of a patch, and of a sparse factor.
const SETUP: [f64; 3] = [8e-9, 4e-9, 30e-9];

/// Where blocks repeat, Gauss-Seidel is so much faster that the setup of factors of degree 2 counts this
/// many times.
const REPEATED: f64 = 4.0;
/// The bytes that an iteration moves for each unknown, apart from the matrices of the finest level.
const ROW_BYTES: f64 = 250.0;

/// Under the method `discontinuous`, the sparse factors may have this many entries and take this many
/// operations for each entry of the finest level. That is about an iteration, and about forty.
const FACTORS_FOR_ENTRY: [f64; 2] = [2.5, 1000.0];

/// The sizes of a system, over all ranks.
pub struct Sizes {
    pub discretisation: Discretisation,
    pub elements: f64,
    pub rows: f64,
    pub nonzeros: f64,
    /// The words that the matrix is stored in: one for an entry of a panel, and two for any other.
    words: f64,
    repeats: bool,
    /// The sums of the squares and of the cubes of the sizes of the blocks.
    squares: f64,
    cubes: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub setup: f64,
    pub iteration: f64,
    /// The bytes of its patches and its sparse factors.
    pub bytes: f64,
}

impl Sizes {
    pub fn of(
        Analysis { matrix, compressed, .. }: &Analysis,
        discretisation: Discretisation,
    ) -> Result<Self> {
        let blocks = &matrix.pattern.rows;
        let powers =
            |power| (0..blocks.count()).map(|block| (blocks.size(block) as f64).powi(power)).sum();
        let words = matrix.pattern.entries().min(2 * matrix.nonzeros()) as f64;
        let own = [powers(0), powers(1), powers(2), powers(3), matrix.nonzeros() as f64, words];
        let [elements, rows, squares, cubes, nonzeros, words] = matrix.ranks().sums(own)?;
        let repeats = !matrix.ranks().any(compressed.is_none() && matrix.rows() > 0)?;
        Ok(Self { discretisation, elements, rows, nonzeros, words, repeats, squares, cubes })
    }

    /// The unknowns of the continuous space of degree 1.
    pub fn vertex_rows(&self) -> f64 {
        let Discretisation { cell, layout, .. } = self.discretisation;
        let cells = self.elements * self.discretisation.cells_per_block();
        cells * cell.vertices.len() as f64 / cell.around_vertex * layout.fields as f64
    }

    pub fn cost(&self, scheme: Scheme) -> Cost {
        let (found, sweeps) = (self.discretisation, scheme.sweeps as f64);
        let (cell, corners) = (found.cell, found.corners() as f64);
        // The patches that an element is in, and the blocks in its row of each patch's factors.
        let (cover, width) = match scheme.smoother {
            Smoother::FacePatches => (found.neighbours() as f64, 2.0),
            Smoother::EdgePatches => {
                let edges = if found.is_trace { corners } else { 1.5 * corners };
                (edges, if cell.is_simplex() { 5.1 } else { 4.0 })
            }
            Smoother::VertexPatches => {
                (corners, corners * self.elements * found.layout.fields as f64 / self.vertex_rows())
            }
            Smoother::Lines => (1.0, 2.0),
            _ => (0.0, 0.0),
        };
        let (entries, word) =
            (cover * width * self.squares, if scheme.is_double { 8.0 } else { 4.0 });
        // Gauss-Seidel's triangles give the residual and the product as well. Patches need both in
        // full, the product in f64, and read a row from the cache when they come back to it.
        let bytes = match scheme.smoother.has_patches() {
            false => word * (2.0 * sweeps * self.words + self.squares),
            true => {
                word * (2.0 * sweeps * (entries + (0.4 + 0.6 * cover) * self.words) + self.words)
                    + 8.0 * self.words
            }
        };
        let factor = match scheme.degree {
            1 => Cost::default(),
            _ => self.factors(self.vertex_rows(), scheme.degree),
        };
        let weight = if self.repeats && !scheme.smoother.has_patches() { REPEATED } else { 1.0 };
        let flops = 2.0 * (cover * width * width).max(1.0) * self.cubes;
        Cost {
            setup: SETUP[0] * self.words
                + SETUP[1] * entries
                + FLOP * flops
                + weight * factor.setup,
            iteration: BYTE * (bytes + ROW_BYTES * self.rows) + factor.iteration,
            bytes: word * entries + factor.bytes,
        }
    }

    /// The sparse factors of a level of some `degree`, on a mesh whose level of degree 1 has so many
    /// `rows`. The orders are those of nested dissection.
    pub fn factors(&self, rows: f64, degree: usize) -> Cost {
        let Discretisation { cell, layout, .. } = self.discretisation;
        let vertices = (rows / layout.fields as f64).max(2.0);
        // The unknowns of a separator for each of its vertices.
        let width = (layout.fields * degree.pow(cell.dimension as u32 - 1)) as f64;
        let (entries, flops) = match cell.dimension {
            2 => (3.5 * vertices * vertices.log2(), 30.0 * vertices.powf(1.5)),
            _ => (9.0 * vertices.powf(4.0 / 3.0), 25.0 * vertices * vertices),
        };
        // Both triangles are stored with their indices, and setup holds them in f64 too.
        let entries = entries * width * width;
        let setup = SETUP[2] * entries + FLOP * flops * width.powi(3);
        Cost { setup, iteration: BYTE * 24.0 * entries, bytes: 32.0 * entries }
    }
}

/// The most rows of a level of the method `discontinuous` that is worth its sparse factors. The levels
/// of degree 1 and 0 have the graph of the elements, so that tells their cost.
pub fn factorised_rows(Analysis { matrix, .. }: &Analysis, fields: &Fields) -> Result<usize> {
    let (ranks, blocks) = (matrix.ranks(), &matrix.pattern.rows);
    let tree = (matrix.rows() > 0).then(|| Supernodes::of(&matrix.pattern));
    let [entries, operations] =
        tree.map_or([0.0; 2], |tree| tree.map_or([f64::MAX.sqrt(); 2], |tree| tree.cost()));
    let [entries, operations, elements, stored, rows] = ranks.sums([
        entries,
        operations,
        blocks.count() as f64,
        matrix.pattern.entries() as f64,
        matrix.rows() as f64,
    ])?;
    // The parts of the ranks cost more together than apart, as those of a mesh in three dimensions do.
    let parts = ranks.size() as f64;
    let size = ranks.most(blocks.max_size())?;
    let excess = |width: usize| {
        let width = width as f64;
        let memory = parts.cbrt() * entries * width.powi(2) / (FACTORS_FOR_ENTRY[0] * stored);
        memory.max(
            (parts * operations * width.powi(3) / (FACTORS_FOR_ENTRY[1] * stored)).powf(2.0 / 3.0),
        )
    };
    let (linear, constant) = (fields.low_degrees(size).len() / size, fields.count());
    let width = if excess(linear) <= 1.0 { linear } else { constant };
    Ok((elements * width as f64 / excess(width).max(1.0)).min(rows - 1.0) as usize)
}

/// Whether that method has a level of degree 1, and factorises it.
pub fn factorises_degree_1(analysis: &Analysis, fields: &Fields) -> Result<bool> {
    let (ranks, blocks) = (analysis.matrix.ranks(), &analysis.matrix.pattern.rows);
    let size = ranks.most(blocks.max_size())?;
    let constants = ranks.total(blocks.count())? * fields.count();
    Ok(fields.low_degrees(size).len() > size * fields.count()
        && factorised_rows(analysis, fields)? > constants)
}
