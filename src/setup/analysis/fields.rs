//! The fields of a system, such as the density, momentum and energy of a compressible flow.
//!
//! The Jacobian of a flow has no constant in its null space. But the fluxes of a constant through an
//! element's faces still nearly cancel, since the flow changes little across one element. So the
//! *leak*, `‖Σ A_ij x_j‖ / ‖A_ii x_i‖`, is small if `x` is the constant of one field.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use super::Sample;
use super::basis::{self, Basis};
use super::constants::Layout;
use super::mesh::{CELLS, Cell};
use crate::matrix::{Matrix, Partition, Pattern};

/// The most fields that are looked for: those of a turbulence model, or of two coupled stages.
const MAX_FIELDS: usize = 12;

/// The largest leak of a constant.
const LEAK: f64 = 0.25;

/// A layout that leaks this share of what another does is clearly better.
const CLEARLY_LESS: f64 = 0.1;

/// The leak is the lowest quartile of this many elements from all over the mesh. That leaves out the
/// boundary, and the large elements in which a time step makes the mass matrix dominant.
const PROBED_ELEMENTS: usize = 64;

/// The basis is tested on a ball of this many elements.
const BALL: usize = 64;

/// The unknowns at which a function is one, in an element of some size.
type Constant<'a> = &'a dyn Fn(usize) -> Vec<usize>;

#[derive(Clone)]
pub struct Fields {
    layout: Layout,
    /// Where each field ends in an element, if they differ in size.
    ends: Vec<usize>,
    /// `None` if the basis is none of the known ones.
    basis: Option<(&'static Cell, Basis)>,
}

/// A block row, with each row scaled to a largest entry of one.
struct Probe {
    element: usize,
    panel: faer::Mat<f64>,
}

impl Fields {
    /// The most fields that leak little, in a known basis if any are. If their `count` is given, it is
    /// the layout of so many that leaks least. The matrix comes with its diagonal scaling.
    pub fn find(
        (matrix, scaling): (&Matrix, &[f64]),
        count: Option<usize>,
        dimension: Option<usize>,
    ) -> Option<Self> {
        let (pattern, blocks) = (&*matrix.pattern, &matrix.pattern.rows);
        let step = blocks.count().div_ceil(PROBED_ELEMENTS) | 1;
        let probes = Vec::from_iter(
            (0..blocks.count()).step_by(step).map(|element| Probe::new(matrix, element)),
        );
        let leak = |constant: Constant| {
            let mut leaks =
                Vec::from_iter(probes.iter().map(|probe| probe.leak(pattern, constant)));
            leaks.sort_by(f64::total_cmp);
            leaks[leaks.len() / 4]
        };
        let divides =
            |&fields: &usize| (0..blocks.count()).all(|i| blocks.size(i).is_multiple_of(fields));
        let counts = count.map_or(1..=MAX_FIELDS, |count| count..=count).filter(divides);
        let equal = counts.flat_map(Layout::all).map(|layout| Self {
            layout,
            ends: Vec::new(),
            basis: None,
        });
        let size = blocks.uniform_size().filter(|_| count.is_none());
        let unequal =
            [true, false].into_iter().filter_map(|modal| Self::unequal(size?, modal, &leak));
        let with_leak = |fields: Self| {
            let leaks = (0..fields.count()).map(|field| leak(&|size| fields.constant(field, size)));
            (leaks.fold(0.0, f64::max), fields)
        };
        let mut found = Vec::from_iter(equal.chain(unequal).map(with_leak));
        found.retain(|&(leak, _)| leak < LEAK || count.is_some());
        // In stretched cells, functions that vary only along the cell leak little too. They pass for
        // the constants of further, unequal fields, so those count for less.
        let weight = |fields: &Self| if fields.ends.is_empty() { 2 * fields.count() } else { 3 };
        found.sort_by_key(|(leak, fields)| (Reverse(weight(fields)), leak.to_bits()));

        let ball = Sample::ball(matrix, scaling, Sample::centre(matrix), BALL).apply(matrix);
        let fullest = found.first()?.0;
        let known = found.iter().find_map(|(leak, fields)| {
            let first = fields.first_of(&ball)?;
            let (cell, basis) = Basis::find(&first, fields.scalar(), dimension)?;
            // At degree 1 the test is weak, and the fields of finite volumes can pass it as one.
            let is_sure = first.pattern.rows.max_size() > cell.vertices.len()
                || *leak < fullest * CLEARLY_LESS;
            (is_sure || fields.count() == found[0].1.count())
                .then(|| Self { basis: Some((cell, basis)), ..fields.clone() })
        });
        known.or(found.into_iter().next().map(|first| first.1))
    }

    /// Fields of different sizes, one after the other. In a modal basis each starts with its constant,
    /// and in a nodal one it ends where the sum of its functions is the constant.
    fn unequal(size: usize, modal: bool, leak: &dyn Fn(Constant) -> f64) -> Option<Self> {
        let mut ends = Vec::new();
        for end in 1..=size {
            let first = ends.last().copied().unwrap_or(0);
            let tested = if modal { end..size.min(end + 1) } else { first..end };
            if end == size || leak(&|_| tested.clone().collect()) < LEAK {
                ends.push(end);
            }
        }
        let layout = Layout { fields: ends.len(), interleaved: false, modal };
        let differ = (1..).zip(&ends).any(|(count, &end)| end != count * ends[0]);
        (differ && ends.len() <= MAX_FIELDS).then_some(Self { layout, ends, basis: None })
    }

    pub fn count(&self) -> usize {
        self.layout.fields
    }

    fn scalar(&self) -> Layout {
        Layout { fields: 1, interleaved: false, ..self.layout }
    }

    /// The positions of a field's unknowns in an element of this size.
    fn unknowns(&self, field: usize, size: usize) -> Vec<usize> {
        match self.ends.last() == Some(&size) {
            true => (field.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[field])
                .collect(),
            false => self.layout.unknowns(field, size).collect(),
        }
    }

    /// Those at which its constant is one.
    fn constant(&self, field: usize, size: usize) -> Vec<usize> {
        let mut unknowns = self.unknowns(field, size);
        unknowns.truncate(if self.layout.modal { 1 } else { size });
        unknowns
    }

    /// The rows and columns of the first field.
    fn first_of(&self, matrix: &Matrix) -> Option<Matrix> {
        let blocks = &matrix.pattern.rows;
        let picked = |element| self.unknowns(0, blocks.size(element));
        let columns = Arc::new(Partition::from_sizes(
            (0..blocks.count()).map(|element| picked(element).len()),
        ));
        let diagonal = (0..blocks.count() as u32).map(|element| [element]).collect();
        let pick = Matrix::build(
            Pattern::new(blocks.clone(), columns, diagonal),
            || (),
            |(), element, panel| {
                panel
                    .chunks_mut(blocks.size(element))
                    .zip(picked(element))
                    .for_each(|(column, row)| column[row] = 1.0);
            },
        );
        pick.transposed().ok()?.multiply(&matrix.multiply(&pick).ok()?).ok()
    }

    /// The coefficients of some functions in an element of this size, one function after the other.
    /// First come the constants. Those of degree 1 follow, if the basis is known, for the fields of
    /// the highest degree if that is above 1. A pressure of lower degree so stays lower.
    pub fn low_degrees(&self, size: usize) -> Vec<f64> {
        let column = |unknowns: &[usize], values: &[f64]| {
            let mut column = vec![0.0; size];
            unknowns.iter().zip(values).for_each(|(&unknown, &value)| column[unknown] = value);
            column
        };
        if size < self.count() {
            return (0..size).flat_map(|unknown| column(&[unknown], &[1.0])).collect();
        }
        let (fields, ones) = (0..self.count(), vec![1.0; size]);
        let mut all = Vec::from_iter(
            fields.clone().flat_map(|field| column(&self.constant(field, size), &ones)),
        );
        let fields = Vec::from_iter(fields.map(|field| self.unknowns(field, size)));
        let longest = fields.iter().map(Vec::len).max().unwrap_or(0);
        let hats = self.basis.filter(|(cell, _)| longest > cell.vertices.len()).and_then(
            |(cell, basis)| {
                let one = Partition::from_sizes([longest]);
                basis.tables(cell, self.scalar(), &one, &basis::shapes(cell, 1))?.pop()
            },
        );
        for unknowns in fields.iter().filter(|unknowns| unknowns.len() == longest) {
            // The differences of hats are nearly orthogonal to the constant.
            let mut hats = hats.iter().flat_map(|table| table.chunks(longest));
            let Some(first) = hats.next() else { break };
            for hat in hats {
                all.extend(column(
                    unknowns,
                    &Vec::from_iter(hat.iter().zip(first).map(|(a, b)| a - b)),
                ));
            }
        }
        all
    }

    /// Encodes them, to be sent to another rank.
    pub fn to_words(&self) -> Vec<usize> {
        let Layout { fields, interleaved, modal } = self.layout;
        let number = |cell| CELLS.iter().take_while(|&other| other != cell).count();
        let [cell, basis] =
            self.basis.map_or([CELLS.len(), 0], |(cell, basis)| [number(cell), basis.0.into()]);
        [&[fields, interleaved.into(), modal.into(), cell, basis], &self.ends[..]].concat()
    }

    pub fn from_words(words: &[usize]) -> Option<Self> {
        let (&[fields, interleaved, modal, cell, basis], ends) = words.split_first_chunk()?;
        let layout = Layout { fields, interleaved: interleaved > 0, modal: modal > 0 };
        Some(Self {
            layout,
            ends: ends.to_vec(),
            basis: CELLS.get(cell).map(|cell| (cell, Basis(basis as u8))),
        })
    }
}

impl Probe {
    fn new(matrix: &Matrix, element: usize) -> Self {
        let mut panel = matrix.panel(element, &mut Vec::new()).to_owned();
        for mut row in panel.row_iter_mut() {
            row /= row.norm_max().max(f64::MIN_POSITIVE);
        }
        Self { element, panel }
    }

    fn leak(&self, pattern: &Pattern, constant: Constant) -> f64 {
        let [mut whole, mut own] = [(); 2].map(|()| vec![0.0; self.panel.nrows()]);
        for (other, within) in pattern.blocks_in(self.element) {
            let sums = if other == self.element { &mut own } else { &mut whole };
            for unknown in constant(within.len()) {
                let column = self.panel.col_as_slice(within.start + unknown);
                sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry);
            }
        }
        let left: f64 = whole.iter().zip(&own).map(|(a, b)| (a + b).powi(2)).sum();
        let leak = (left / own.iter().map(|entry| entry * entry).sum::<f64>()).sqrt();
        if leak.is_nan() { f64::INFINITY } else { leak }
    }
}

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (count, basis) = (self.count(), if self.layout.modal { "modal" } else { "nodal" });
        write!(f, "{count} field{} in a {basis} basis", if count == 1 { "" } else { "s" })?;
        self.basis.map_or(Ok(()), |(cell, _)| write!(f, " on {}", cell.plural))
    }
}
