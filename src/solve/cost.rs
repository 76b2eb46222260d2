//! The matrix entries that a cycle reads, with every level stored.

use crate::Cycle;
use crate::hierarchy::{Interface, Level, Relaxation, Sweep};
use crate::matrix::{Matrix, Patches, SparseFactors, Splitting};

/// The entries that a cycle on the first of `levels` reads, from `zero` or from a guess.
pub fn cycle_entries(levels: &[Level], cycle: Cycle, zero: bool) -> f64 {
    let level = &levels[0];
    let (mut entries, mut is_zero) = (0, zero);
    if level.is_direct() {
        return if zero { sweep_entries(level, Sweep::Forward, true) as f64 } else { 0.0 };
    }
    for &sweep in &level.pre {
        entries += sweep_entries(level, sweep, std::mem::take(&mut is_zero));
    }
    entries += level.post.iter().map(|&sweep| sweep_entries(level, sweep, false)).sum::<usize>();
    let Some(transfer) = &level.transfer else { return entries as f64 };
    entries += transfer.prolongation.row_entries()
        + transfer.restriction.as_ref().unwrap_or(&transfer.prolongation).row_entries();
    entries += match (&level.relaxation, level.pre.last()) {
        _ if is_zero => 0,
        (Relaxation::GaussSeidel(parts, _), Some(&sweep)) => ahead(parts, sweep),
        _ => level.operator.row_entries(),
    };
    let again = cycle.second_visit().filter(|_| !matches!(level.relaxation, Relaxation::None));
    entries as f64
        + cycle_entries(&levels[1..], cycle, true)
        + again.map_or(0.0, |again| cycle_entries(&levels[1..], again, false))
}

fn sweep_entries(level: &Level, sweep: Sweep, from_zero: bool) -> usize {
    let whole = |parts: &Splitting| {
        parts.lower.nonzeros() + parts.inverse.nonzeros() + parts.upper.nonzeros()
    };
    let entries = |sparse: &SparseFactors| sparse.factors.iter().map(Matrix::nonzeros).sum();
    // What every sweep reads, and what one from zero spares.
    let (always, product) = match &level.relaxation {
        Relaxation::Jacobi { inverse, rows } => {
            (inverse.nonzeros(), rows.as_ref().unwrap_or(&level.operator).row_entries())
        }
        Relaxation::GaussSeidel(parts, _) => {
            (whole(parts) - ahead(parts, sweep), ahead(parts, sweep))
        }
        Relaxation::Ilu(sparse) => (entries(sparse), level.operator.row_entries()),
        Relaxation::Patches(patches, interface) => {
            let between = |Interface { gather, scatter, rows, matrix, patches }: &Interface| {
                gather.iter().chain([scatter, rows]).map(Matrix::row_entries).sum::<usize>()
                    + patch_entries(patches, matrix)
            };
            (patch_entries(patches, &level.operator) + interface.as_deref().map_or(0, between), 0)
        }
        Relaxation::Inverse(inverse) | Relaxation::Diagonal(inverse) => (inverse.nonzeros(), 0),
        Relaxation::Factorised(sparse) => (entries(sparse), 0),
        Relaxation::Lu(factors) => (factors.bytes as usize / size_of::<f64>(), 0),
        Relaxation::None => (0, 0),
    };
    always + if from_zero { 0 } else { product }
}

/// The entries of the triangle that a sweep multiplies by, and does not substitute.
fn ahead(parts: &Splitting, sweep: Sweep) -> usize {
    if sweep == Sweep::Backward { &parts.lower } else { &parts.upper }.nonzeros()
}

/// The entries of the factors, and those of the rows of `matrix` once for each patch of a row.
fn patch_entries(patches: &Patches, matrix: &Matrix) -> usize {
    let rows = patches.colouring.patches().items.iter().map(|&row| matrix.entries_in(row as usize));
    rows.chain(patches.factors.iter().map(Matrix::nonzeros)).sum()
}
