//! The schemes of the method `vertex` that are worth comparing for a matrix.

use super::costs::Sizes;
use super::methods::has_many_solves;
use crate::error::require;
use crate::matrix::MAX_ROWS;
use crate::setup::Scheme;
use crate::setup::analysis::{Analysis, Discretisation, basis};
use crate::{Config, Precision, Result, Smoother};

/// Degree 2 needs no trial if it costs at most this many times as much, since it holds degree 1.
const NEARLY_FREE: f64 = 1.1;

/// The most sweeps each way: usually, and for many solves.
const MOST_SWEEPS: [usize; 2] = [2, Scheme::MOST_SWEEPS];

/// The sweeps each way on an operator. Two Jacobi sweeps smooth about as well as one of Gauss-Seidel.
const OPERATOR_SWEEPS: usize = 2;

/// From this [ratio](crate::setup::analysis::stretching::Stretching::ratio) on, lines may pay, and the stretched part gets a sample too.
pub const STRETCHED: f64 = 5.0;

/// From this ratio on, the couplings across a line would drown in the round-off of `f32`.
const TOO_STRETCHED_FOR_F32: f64 = 3e4;

/// Patches and sparse factors may take this many bytes for each entry and each row of the matrix.
const ALLOWANCE: [f64; 2] = [40.0, 300.0];

/// A level of degree 1 is factorised if that takes no longer than this many iterations of each of
/// the first few solves, and a solve with its factors no more than this share of an iteration.
const FACTORISING: (f64, f64) = (25.0, 0.6);

/// The schemes that the user's parameters and the memory allow, from the weakest to the strongest.
/// There is at least one. `memory` is the limit of this rank's backend, and `ratio` the stretching of
/// the mesh. Within that limit, a scheme may take so many `allowances`.
pub fn schemes(
    Analysis { matrix, symmetric, system, .. }: &Analysis,
    sizes: &Sizes,
    config: &Config,
    (memory, allowances): (Option<u64>, f64),
    ratio: f64,
) -> Result<Vec<Scheme>> {
    use Smoother::{EdgePatches, FacePatches, GaussSeidel, Lines, VertexPatches};
    let (Discretisation { cell, layout, basis, .. }, ranks) =
        (sizes.discretisation, matrix.ranks());
    let rings = if cell.dimension == 2 { VertexPatches } else { EdgePatches };
    let has_sweeps = config.pre_sweeps.or(config.post_sweeps).is_some();
    let smoothers = match config.smoother {
        named if system.callback.is_some() => {
            let usual = if *symmetric { Smoother::Chebyshev } else { Smoother::Jacobi };
            vec![(named.unwrap_or(usual), if has_sweeps { 1 } else { OPERATOR_SWEEPS })]
        }
        Some(named) => vec![(named, 1)],
        None if has_sweeps => vec![(GaussSeidel, 1)],
        None => {
            let cheap = if ratio > STRETCHED { Lines } else { GaussSeidel };
            let most = MOST_SWEEPS[usize::from(has_many_solves(config))];
            let repeated = (1..=most).map(|sweeps| (cheap, sweeps));
            let mut all = Vec::from_iter([(GaussSeidel, 1)].into_iter().chain(repeated));
            all.dedup();
            all.extend([(FacePatches, 1), (rings, 1)]);
            all
        }
    };
    let shapes_levels = config.coarse_method.is_some()
        || [config.coarsest_rows, config.coarsest_sweeps, config.method_levels]
            .iter()
            .any(Option::is_some);
    let may_factorise = *symmetric && !shapes_levels;
    let is_linear =
        basis::degree(cell, layout, matrix.pattern.rows.min_size().min(matrix.rows())) == Some(1);
    let has_degree_2 = may_factorise && basis.is_some() && !ranks.any(is_linear)?;
    require!(
        has_degree_2 || config.coarse_degree != Some(2),
        "coarse-degree 2 needs a symmetric matrix of degree 2 or more in a known basis, and no parameter for the levels below"
    );
    // The cost of an operator's product is unknown, so nothing can be weighed against it.
    let highest = 1 + usize::from(has_degree_2 && system.callback.is_none());
    let degrees = config.coarse_degree.map_or(1..=highest, |named| named..=named);

    let solves = (config.solves.unwrap_or(1) as f64).min(4.0);
    let complete = |(smoother, sweeps): (Smoother, usize), degree: usize| {
        let needs_f64 = smoother.has_patches() && ratio > TOO_STRETCHED_FOR_F32;
        let is_double = config.precision.map_or(needs_f64, |named| named == Precision::F64);
        let scheme = Scheme { smoother, sweeps, degree, factorised_rows: 0, is_double };
        let iteration = sizes.cost(scheme).iteration;
        let is_cheap = |&rows: &f64| {
            let factors = sizes.factors(rows, 1);
            factors.setup <= FACTORISING.0 * solves * iteration
                && factors.iteration <= FACTORISING.1 * iteration
        };
        let mut rows = std::iter::successors(Some(4.0 * sizes.vertex_rows()), |rows| {
            (*rows > 1.0).then_some(0.9 * rows)
        });
        let factorised_rows = match degree {
            2.. => MAX_ROWS,
            // Smoothed aggregation is faster on mild diffusion, and needs no factors.
            _ if !may_factorise
                || (smoother == GaussSeidel || system.callback.is_some()) && layout.fields == 1 =>
            {
                0
            }
            _ => rows.find(is_cheap).unwrap_or(0.0) as usize,
        };
        Scheme { factorised_rows, ..scheme }
    };
    // Beside its patches and factors, a scheme holds the matrix twice, and the vectors.
    let held = (20 * matrix.nonzeros() + 150 * matrix.rows()) as f64;
    let spare = memory.map_or(f64::MAX, |bytes| (bytes as f64 - held).max(0.0));
    let spare = ranks.least(spare)? * ranks.size() as f64;
    let allowed =
        spare.min(allowances * (ALLOWANCE[0] * sizes.nonzeros + ALLOWANCE[1] * sizes.rows));
    let all = smoothers
        .iter()
        .flat_map(|&smoother| degrees.clone().map(move |degree| (smoother, degree)));
    let all = all.map(|(smoother, degree)| complete(smoother, degree)).enumerate();
    let fits = |&(position, scheme): &(usize, Scheme)| {
        position == 0 || sizes.cost(scheme).bytes <= allowed
    };
    let mut all = Vec::from_iter(all.filter(fits).map(|(_, scheme)| scheme));
    all.dedup_by(|richer, poorer| {
        let [more, less] = [*richer, *poorer].map(|scheme| sizes.cost(scheme));
        let is_free = (richer.smoother, richer.sweeps) == (poorer.smoother, poorer.sweeps)
            && more.setup <= NEARLY_FREE * less.setup
            && more.iteration <= NEARLY_FREE * less.iteration;
        *poorer = if is_free { *richer } else { *poorer };
        is_free
    });
    Ok(all)
}
