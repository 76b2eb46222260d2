//! The entries of an operator, from its products.
//!
//! Elements are coloured so that no block row meets two of one colour. The product with a one in
//! the `k`th unknown of all elements of a colour then shows the `k`th column of each of their
//! blocks (Curtis, Powell and Reid, 1974). A product with any other function on those elements shows each of
//! their blocks times that function.

use std::sync::Arc;

use crate::Result;
use crate::error::{refuse, require};
use crate::matrix::{Jagged, Matrix, Partition, Pattern, colours};
use crate::random::Seed;

/// By how much a row's product may differ from that of the entries found, relative to the sum of
/// the magnitudes of its terms. An operator in single precision passes.
const TOLERANCE: f64 = 1e-5;

/// Sets its second vector to the operator times the first. It may swap either for another as long.
pub type Apply = Box<dyn Fn(&mut Vec<f64>, &mut Vec<f64>) -> Result<()> + Send + Sync>;

/// Gets the block row, the block column, the number of a function on that column's element, and the block
/// times that function.
pub type Visit<'a> = &'a mut dyn FnMut([usize; 3], &[f64]);

/// An operator with the pattern of its blocks. All of its work stays on one thread, since others may be
/// waiting for it.
pub struct Prober {
    apply: Apply,
    pub pattern: Arc<Pattern>,
    /// The diagonal blocks, each row by row, if the caller has given them; and where each starts.
    diagonal: Option<(Arc<Vec<f64>>, Vec<usize>)>,
    colours: Jagged<u32>,
}

impl Prober {
    /// `pairs` are the elements that the operator couples, in either order or both.
    pub fn new(
        apply: Apply,
        blocks: &Arc<Partition>,
        pairs: &[(u32, u32)],
        diagonal: Option<Arc<Vec<f64>>>,
    ) -> Result<Self> {
        let both_ways = pairs.iter().flat_map(|&(a, b)| [(a as usize, b), (b as usize, a)]);
        let neighbours = Jagged::group(blocks.count(), both_ways);
        let coupled = |row: usize| neighbours[row].iter().copied().chain([row as u32]);
        let pattern = Arc::new(Pattern::from_unsorted(blocks, blocks, coupled));
        let diagonal = diagonal.map(|values| (values, Pattern::diagonal(blocks).panel_starts));
        if let Some((values, starts)) = &diagonal {
            let (length, wanted) = (values.len(), starts[blocks.count()]);
            require!(
                length == wanted,
                "the diagonal blocks have {length} entries, but must have {wanted}"
            );
            if let Some(at) = values.iter().position(|value| !value.is_finite()) {
                let element = starts.partition_point(|&start| start <= at) - 1;
                refuse!("the diagonal block of element {element} holds {}", values[at]);
            }
        }
        // A block that is known can be subtracted, so its element may share a neighbour's colour.
        let unknown =
            pattern.blocks.filtered(|row, column| diagonal.is_none() || row != column as usize);
        let rivals = |(): &mut (), element: usize, list: &mut Vec<u32>| {
            list.extend(unknown[element].iter().flat_map(|&row| &unknown[row as usize]));
        };
        let colours = colours(
            &Jagged::build(blocks.count(), || (), rivals),
            &Vec::from_iter(0..blocks.count() as u32),
        );
        Ok(Self { apply, pattern, diagonal, colours })
    }

    /// `y = A x`.
    pub fn multiply(&self, x: &mut Vec<f64>, y: &mut Vec<f64>) -> Result<()> {
        y.clear();
        y.resize(x.len(), f64::NAN);
        (self.apply)(x, y)?;
        if let Some(row) = y.iter().position(|entry| !entry.is_finite()) {
            refuse!("the operator leaves {} in row {row}; it must set every row", y[row]);
        }
        Ok(())
    }

    /// `uᵀAv - vᵀAu` and the size of its terms, for random vectors with these standard `deviations`.
    pub fn asymmetry(&self, deviations: &[f64]) -> Result<[f64; 2]> {
        let ([mut u, mut v], [mut au, mut av]) =
            ([1, 2].map(|k| Seed(k).gaussian_in(deviations)), [vec![], vec![]]);
        self.multiply(&mut u, &mut au)?;
        self.multiply(&mut v, &mut av)?;
        let terms = (0..u.len()).map(|i| (u[i] * av[i], v[i] * au[i]));
        let [skew, squares] = terms
            .fold([0.0; 2], |[skew, squares], (a, b)| [skew + (a - b), squares + a * a + b * b]);
        Ok([skew.abs(), squares.sqrt()])
    }

    /// Visits every block with each function on its column's element. `function` writes the one with a
    /// number into the zeros of an element, or says that the element has no more.
    pub fn for_each_product(
        &self,
        function: &dyn Fn(usize, &mut [f64]) -> bool,
        visit: Visit,
    ) -> Result<()> {
        let Pattern { rows, blocks, .. } = &*self.pattern;
        let (mut x, mut y, mut probed, mut own) =
            (vec![0.0; rows.unknowns()], Vec::new(), Vec::new(), Vec::new());
        for members in self.colours.iter() {
            for k in 0.. {
                probed.clear();
                probed.extend(
                    members
                        .iter()
                        .map(|&element| element as usize)
                        .filter(|&element| function(k, &mut x[rows.range(element)])),
                );
                if probed.is_empty() {
                    break;
                }
                self.multiply(&mut x, &mut y)?;
                for &element in &probed {
                    let (x, size) = (&mut x[rows.range(element)], rows.size(element));
                    if let Some((values, starts)) = &self.diagonal {
                        own.clear();
                        own.resize(size, 0.0);
                        for (j, &weight) in x.iter().enumerate().filter(|entry| *entry.1 != 0.0) {
                            let column = values[starts[element] + j..].iter().step_by(size);
                            own.iter_mut()
                                .zip(column)
                                .for_each(|(sum, entry)| *sum += weight * entry);
                        }
                        y[rows.range(element)].iter_mut().zip(&own).for_each(|(y, own)| *y -= own);
                        visit([element, element, k], &own);
                    }
                    x.fill(0.0);
                }
                for &element in &probed {
                    let others = blocks[element].iter().map(|&row| row as usize);
                    for row in others.filter(|&row| self.diagonal.is_none() || row != element) {
                        visit([row, element, k], &y[rows.range(row)]);
                    }
                }
            }
        }
        Ok(())
    }

    /// Visits every column of every block, and checks them all by one more product. A coupling that the
    /// graph lacks would have been taken for part of another block.
    pub fn for_each_column(&self, visit: Visit) -> Result<()> {
        log::info!("probing the operator in {} colours", self.colours.count());
        let blocks = &self.pattern.rows;
        let (mut x, mut errors) = (Seed(2).gaussian(blocks.unknowns()), Vec::new());
        self.multiply(&mut x, &mut errors)?;
        let (mut terms, unit) = (vec![0.0; x.len()], |k: usize, x: &mut [f64]| {
            x.get_mut(k).map(|entry| *entry = 1.0).is_some()
        });
        self.for_each_product(&unit, &mut |place @ [row, element, k], column| {
            let sums = errors[blocks.range(row)].iter_mut().zip(&mut terms[blocks.range(row)]);
            let weight = x[blocks.start(element) + k];
            for ((error, terms), value) in sums.zip(column) {
                (*error, *terms) = (*error - value * weight, *terms + (value * weight).abs());
            }
            visit(place, column);
        })?;
        if let Some(row) = (0..x.len()).find(|&row| errors[row].abs() > TOLERANCE * terms[row]) {
            refuse!(
                "the operator does not fit its graph at element {}: the graph must hold every pair of \
                 elements that it couples, {}and it must be linear",
                blocks.block_of(row as u32),
                if self.diagonal.is_some() { "the diagonal blocks must be its own, " } else { "" }
            );
        }
        Ok(())
    }

    /// The whole matrix, in panels.
    pub fn matrix(&self) -> Result<Matrix> {
        let pattern = &self.pattern;
        crate::memory::claim(pattern.entries() * size_of::<f64>());
        let mut values = vec![0.0; pattern.entries() + crate::matrix::PADDING];
        self.for_each_column(&mut |place, column| {
            values[pattern.panel_starts[place[0]] + self.offset(place)..][..column.len()]
                .copy_from_slice(column)
        })?;
        Ok(Matrix::from_padded(pattern.clone(), values))
    }

    /// Where a column of a block starts in its panel.
    pub fn offset(&self, [row, element, k]: [usize; 3]) -> usize {
        (self.pattern.find(row, element).expect("the pattern is symmetric").start + k)
            * self.pattern.rows.size(row)
    }
}
