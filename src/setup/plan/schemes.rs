//! The choice among the schemes of the method `vertex`, by predicted time to solution.
//!
//! A [model](super::costs) gives the time of each scheme's setup and of its iteration. Trial solves
//! on a sample give its iterations. A scheme is tried only if it could win.

use super::costs::{Cost, Sizes};
use super::offers::{self, STRETCHED};
use crate::matrix::Matrix;
use crate::setup::Scheme;
use crate::setup::analysis::stretching::Stretching;
use crate::setup::analysis::{Analysis, Discretisation, Sample};
use crate::{Config, Result};

/// No scheme is expected to take fewer iterations than this.
const FEWEST: f64 = 10.0;

/// A sample has no long waves, so it flatters a weak scheme more than a strong one. A count of
/// iterations beyond this is therefore weighted by its ratio to this.
const TRUSTED: f64 = 20.0;

/// A scheme is tried only if it could save this many times the cost of its trial.
const WORTH_TRYING: f64 = 4.0;

/// All trials together may take this share of the time.
const TRIAL_SHARE: f64 = 0.2;

/// So many seconds of a trial are not counted.
const UNNOTICED: f64 = 0.003;

/// `n` sweeps divide the iterations by `n` to this power at best.
const SWEEP_GAIN: f64 = 0.65;

/// The iterations that a scheme may still need before it is tried again in `f64`.
const HOPELESS: usize = 150;

/// After a stall, a scheme may take this many times the usual memory. The next method would take more.
const AFTER_STALL: f64 = 3.0;

/// The iterations that are assumed of the basic scheme, to judge whether any trial can pay.
const UNTRIED: f64 = 40.0;

/// The elements of a trial's sample, at most.
const TRIAL_ELEMENTS: usize = 320;

/// The iterations that a scheme takes on a sample, which may be symmetric; infinity if it fails.
pub type Trial<'a> = &'a dyn Fn((&Matrix, bool), Discretisation, Scheme) -> f64;

/// The scheme to start with and, if there is one, a stronger one. With that comes the number of
/// further iterations of the first that cost as much as changing to it.
pub struct Chosen(pub Scheme, pub Option<(Scheme, usize)>);

/// Chooses for a matrix that shows this discretisation. Without a `trial`, it takes the basic scheme.
pub fn choose(
    analysis: &Analysis,
    found: Discretisation,
    config: &Config,
    memory: Option<u64>,
    trial: Option<Trial>,
) -> Result<Chosen> {
    let ((matrix, scaling), ranks) = (analysis.sampled()?, analysis.matrix.ranks());
    let (sizes, stretching) = (Sizes::of(analysis, found)?, Stretching::of(matrix)?);
    let ratio = ranks.largest(stretching.ratio)?;
    let offered =
        |allowances| offers::schemes(analysis, &sizes, config, (memory, allowances), ratio);
    let schemes = offered(1.0)?;
    let Some(trial) = trial.filter(|_| schemes.len() > 1) else {
        return Ok(Chosen(schemes[0], None));
    };

    // Every rank judges its own part, and a scheme is as slow as on the worst of them.
    let entries = ranks.total(analysis.matrix.pattern.entries())?;
    let size = Sample::sizes_for(sizes.elements as usize, entries)[0].min(TRIAL_ELEMENTS);
    let solves = config.solves.unwrap_or(1) as f64;
    let centres = [
        Some(Sample::centre(matrix)),
        (stretching.ratio > STRETCHED).then_some(stretching.element),
    ];
    let samples = std::cell::LazyCell::new(|| {
        let balls = centres.iter().flatten().filter(|_| matrix.rows() > 0);
        let balls = balls.map(|&centre| Sample::ball(matrix, scaling, centre, size));
        Vec::from_iter(balls.map(|ball| ball.apply(matrix)))
    });
    let time = |cost: Cost, iterations: f64| {
        cost.setup + solves * cost.iteration * iterations * (iterations / TRUSTED).max(1.0)
    };
    // Trials are priced as for one rank, so that the choice hardly depends on the number of ranks.
    let trial_time = |scheme| {
        let Cost { setup, iteration, .. } = sizes.cost(scheme);
        (size as f64 / sizes.elements * (setup + FEWEST * iteration) - UNNOTICED).max(0.0)
    };
    // The schemes that have been measured, with their iterations.
    let mut tried: Vec<(Scheme, f64)> = Vec::new();
    let could_beat = |scheme: Scheme, best: f64, spent: f64, tried: &[(Scheme, f64)]| {
        let once = tried.iter().find(|other| other.0.sweeps == 1 && other.0.is_like(scheme));
        let fewest = once.map_or(0.0, |once| once.1 / (scheme.sweeps as f64).powf(SWEEP_GAIN));
        time(sizes.cost(scheme), fewest.max(FEWEST)) < best - WORTH_TRYING * trial_time(scheme)
            && spent + trial_time(scheme) < TRIAL_SHARE * best
    };
    let measure = |scheme: Scheme, tried: &mut Vec<_>| -> Result<f64> {
        let own = samples.iter().map(|sample| trial((sample, analysis.symmetric), found, scheme));
        let iterations = ranks.largest(own.fold(0.0, f64::max))?;
        log::debug!("{scheme}: {iterations:.0} iterations on the sample, {:?}", sizes.cost(scheme));
        tried.push((scheme, iterations));
        Ok(time(sizes.cost(scheme), iterations))
    };

    let (mut best, mut others) = (schemes[0], schemes[1..].to_vec());
    others.sort_by(|&a, &b| time(sizes.cost(a), FEWEST).total_cmp(&time(sizes.cost(b), FEWEST)));
    let (assumed, mut spent) =
        (sizes.cost(best).setup + solves * sizes.cost(best).iteration * UNTRIED, trial_time(best));
    if ratio > STRETCHED || others.iter().any(|&scheme| could_beat(scheme, assumed, spent, &[])) {
        let mut least = measure(best, &mut tried)?;
        for scheme in others {
            if could_beat(scheme, least, spent, &tried) {
                let time = measure(scheme, &mut tried)?;
                (best, least) = if time < least { (scheme, time) } else { (best, least) };
                spent += trial_time(scheme);
            }
        }
    }

    // A stall comes from a smoother or a space that is too weak, or from the round-off of f32.
    let strongest =
        offered(AFTER_STALL)?.into_iter().rfind(|scheme| scheme.sweeps == 1).unwrap_or(best);
    let in_f64 = |scheme: Scheme| Scheme {
        is_double: scheme.is_double || config.precision.is_none(),
        ..scheme
    };
    let stronger = if !strongest.is_like(best) {
        let change = time(sizes.cost(in_f64(strongest)), 2.0 * FEWEST) / sizes.cost(best).iteration;
        Some((in_f64(strongest), (change / solves).max(2.0 * FEWEST) as usize))
    } else {
        Some((in_f64(best), HOPELESS)).filter(|next| next.0 != best && best.factorised_rows > 0)
    };
    Ok(Chosen(best, stronger))
}
