//! The choice among the schemes of the method `vertex`, by predicted time to solution.
//!
//! A [model](super::costs) gives the time of each scheme's setup and of its iteration. Trial solves
//! on a sample give its iterations. A scheme is tried only if it could win.

use super::costs::{Cost, Sizes};
use crate::matrix::{MAX_ROWS, Matrix};
use crate::setup::Scheme;
use crate::setup::analysis::stretching::Stretching;
use crate::setup::analysis::{Analysis, Discretisation, Sample, basis};
use crate::{Config, Precision, Result, Smoother};

/// No scheme is expected to take fewer iterations than this.
const FEWEST: f64 = 10.0;

/// A sample has no long waves, so it flatters a weak scheme more than a strong one. A count of
/// iterations beyond this is therefore weighted by its ratio to this.
const TRUSTED: f64 = 20.0;

/// A scheme is tried only if it could save this share of the time, and its trial costs less.
const WORTH_TRYING: f64 = 0.2;

/// The iterations that are assumed of the basic scheme, to judge whether any trial can pay.
const UNTRIED: f64 = 40.0;

/// The elements of a trial's sample, at most.
const TRIAL_ELEMENTS: usize = 320;

/// From this [ratio](Stretching::ratio) on, lines may pay, and the stretched part gets a sample too.
const STRETCHED: f64 = 5.0;

/// From this ratio on, the couplings across a line would drown in the round-off of `f32`.
const TOO_STRETCHED_FOR_F32: f64 = 3e4;

/// Patches and sparse factors may take this many bytes for each entry and each row of the matrix.
const ALLOWANCE: [f64; 2] = [40.0, 300.0];

/// A level of degree 1 is factorised if that takes no longer than this many iterations of each of
/// the first few solves, and a solve with its factors no more than this share of an iteration.
const FACTORISING: (f64, f64) = (25.0, 0.6);

/// The iterations that a scheme takes on a sample, or infinity if it fails there.
pub type Trial<'a> = &'a dyn Fn(&Matrix, Discretisation, Scheme) -> f64;

/// What the machine allows.
#[derive(Clone, Copy)]
pub struct Resources {
    pub on_gpu: bool,
    /// The memory of this rank's backend, if it is limited.
    pub bytes: Option<u64>,
}

/// The scheme to start with and, if there is one, a stronger one. With that comes the number of
/// further iterations of the first that cost as much as changing to it.
pub struct Chosen(pub Scheme, pub Option<(Scheme, usize)>);

/// Chooses for a matrix that shows this discretisation. Without a `trial`, it takes the basic scheme.
pub fn choose(
    analysis: &Analysis,
    found: Discretisation,
    config: &Config,
    resources: Resources,
    trial: Option<Trial>,
) -> Result<Chosen> {
    let (matrix, ranks) = (&analysis.matrix, analysis.matrix.ranks());
    let (sizes, stretching) =
        (Sizes::of(analysis, found, resources.on_gpu)?, Stretching::of(matrix));
    // Positive floats are ordered as their bits are.
    let ratio = f64::from_bits(ranks.most(stretching.ratio.to_bits() as usize)? as u64);
    let schemes = candidates(analysis, &sizes, config, resources, ratio)?;
    let Some(trial) = trial.filter(|_| schemes.len() > 1) else {
        return Ok(Chosen(schemes[0], None));
    };

    // Every rank judges its own part, and a scheme is as slow as on the worst of them.
    let (size, solves) =
        (Sample::sizes(matrix)[0].min(TRIAL_ELEMENTS), config.solves.unwrap_or(1) as f64);
    let centres = [
        Some(Sample::centre(matrix)),
        (stretching.ratio > STRETCHED).then_some(stretching.element),
    ];
    let samples = std::cell::LazyCell::new(|| {
        let balls = centres.iter().flatten().filter(|_| matrix.rows() > 0);
        let balls = balls.map(|&centre| Sample::ball(matrix, &analysis.scaling, centre, size));
        Vec::from_iter(balls.map(|ball| ball.apply(matrix).compacted().0))
    });
    let time = |cost: Cost, iterations: f64| {
        cost.setup + solves * cost.iteration * iterations * (iterations / TRUSTED).max(1.0)
    };
    let share = (ranks.most(size)? * ranks.size()) as f64 / sizes.elements;
    let could_beat = |scheme: Scheme, best: f64| {
        let cost = sizes.cost(scheme);
        time(cost, FEWEST) < (1.0 - WORTH_TRYING) * best
            && share * (cost.setup + FEWEST * cost.iteration) < WORTH_TRYING * best
    };
    let measure = |scheme: Scheme| -> Result<f64> {
        let own = samples.iter().map(|sample| trial(sample, found, scheme)).fold(0.0, f64::max);
        let iterations = f64::from_bits(ranks.most(own.to_bits() as usize)? as u64);
        log::debug!("{scheme}: {iterations:.0} iterations on the sample, {:?}", sizes.cost(scheme));
        Ok(time(sizes.cost(scheme), iterations))
    };

    let mut others = schemes[1..].to_vec();
    others.sort_by(|&a, &b| time(sizes.cost(a), FEWEST).total_cmp(&time(sizes.cost(b), FEWEST)));
    let assumed = time(sizes.cost(schemes[0]), UNTRIED);
    let is_in_doubt = ratio > STRETCHED || others.iter().any(|&scheme| could_beat(scheme, assumed));
    let (mut best, mut least) = (schemes[0], if is_in_doubt { measure(schemes[0])? } else { 0.0 });
    for scheme in others {
        if could_beat(scheme, least) {
            let time = measure(scheme)?;
            (best, least) = if time < least { (scheme, time) } else { (best, least) };
        }
    }
    let stronger =
        schemes.last().copied().filter(|&strongest| strongest != best).map(|strongest| {
            let change = time(sizes.cost(strongest), 2.0 * FEWEST);
            (strongest, (change / sizes.cost(best).iteration / solves).max(2.0 * FEWEST) as usize)
        });
    Ok(Chosen(best, stronger))
}

/// The schemes that the user's parameters and the memory allow, from the weakest to the strongest.
/// There is at least one. `ratio` is the stretching of the mesh.
fn candidates(
    Analysis { matrix, symmetric, .. }: &Analysis,
    sizes: &Sizes,
    config: &Config,
    resources: Resources,
    ratio: f64,
) -> Result<Vec<Scheme>> {
    use Smoother::{EdgePatches, FacePatches, GaussSeidel, Lines, VertexPatches};
    let (Discretisation { cell, layout, basis }, ranks) = (sizes.discretisation, matrix.ranks());
    let rings = if cell.dimension == 2 { VertexPatches } else { EdgePatches };
    let smoothers = match config.smoother {
        Some(named) => vec![(named, 1)],
        None if config.pre_sweeps.or(config.post_sweeps).is_some() => vec![(GaussSeidel, 1)],
        None if ratio > STRETCHED => {
            vec![(GaussSeidel, 1), (Lines, 1), (FacePatches, 1), (rings, 1)]
        }
        None => vec![(GaussSeidel, 1), (GaussSeidel, 2), (FacePatches, 1), (rings, 1)],
    };
    let shapes_levels = config.coarse_method.is_some()
        || [config.coarsest_rows, config.coarsest_sweeps, config.method_levels]
            .iter()
            .any(Option::is_some);
    let may_factorise = *symmetric && !shapes_levels;
    let is_linear =
        basis::degree(cell, layout, matrix.pattern.rows.min_size().min(matrix.rows())) == Some(1);
    let degrees = match config.coarse_degree {
        Some(named) => named..=named,
        None if may_factorise && basis.is_some() && !ranks.any(is_linear)? => 1..=2,
        None => 1..=1,
    };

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
            _ if !may_factorise || smoother == GaussSeidel && layout.fields == 1 => 0,
            _ => rows.find(is_cheap).unwrap_or(0.0) as usize,
        };
        Scheme { factorised_rows, ..scheme }
    };
    // Beside its patches and factors, a scheme holds the matrix twice, and the vectors.
    let held = (20 * matrix.nonzeros() + 150 * matrix.rows()) as f64;
    let spare = resources.bytes.map_or(f64::MAX, |bytes| (bytes as f64 - held).max(0.0));
    let spare =
        f64::from_bits(!ranks.most(!spare.to_bits() as usize)? as u64) * ranks.size() as f64;
    let allowed = spare.min(ALLOWANCE[0] * sizes.nonzeros + ALLOWANCE[1] * sizes.rows);
    let all = smoothers
        .iter()
        .flat_map(|&smoother| degrees.clone().map(move |degree| (smoother, degree)));
    let all = all.map(|(smoother, degree)| complete(smoother, degree)).enumerate();
    Ok(all
        .filter(|&(position, scheme)| position == 0 || sizes.cost(scheme).bytes <= allowed)
        .map(|(_, scheme)| scheme)
        .collect())
}
