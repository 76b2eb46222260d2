//! Smoothing the candidates, which is most of the setup: on the GPU, where that has room.

use std::ops::RangeInclusive;

use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::{Budget, Candidates, Device};
use crate::matrix::MultiVector;
use crate::ranks::Messages;
use crate::setup::fine::{Fine, Jacobi};
use crate::setup::smoothing::chebyshev;

/// The CPU sweeps over fewer entries than this in a few milliseconds, so a second upload of the
/// level and the transfer of its candidates would gain little. This is an estimate.
const LEAST_FOR_GPU: usize = 1 << 20;

/// The first polynomial stands for so many sweeps, and shows how many more are needed.
const FIRST_SWEEPS: usize = 12;
/// Fewer than so many more are not worth a second one.
const FEWEST_MORE: f64 = 4.0;
/// The two polynomials damp rough errors by `cosh 2c`, with these `c`.
const DEPTHS: [f64; 2] = [2.0, 3.0];

/// When the smoothing of a level's candidates ends.
pub struct Ending {
    /// The bounds on the number of sweeps.
    pub sweeps: RangeInclusive<usize>,
    /// No more than this share of the squared norm of random vectors may be left. It is infinite for
    /// vectors that are not random.
    pub share: f64,
    /// The last sweep must shrink the vectors by a factor below `1 + gamma`. Without that test, Chebyshev's
    /// polynomials stand in for the sweeps, and need only a few times the square root of their number.
    pub gamma: Option<f64>,
}

/// Candidates on their device.
struct Smoother<'a> {
    fine: &'a Fine,
    candidates: Box<dyn Candidates + 'a>,
    /// The rows that other ranks read, and the distance between rows.
    sent: &'a Messages<u32>,
    stride: usize,
    /// The factor that gives the vectors the norm one. From the second sweep on, it tells how much the
    /// last has shrunk them.
    scale: f64,
    /// The share of the squared norm that is left, if the vectors were random.
    share: f64,
}

/// Smooths `A x = 0` from `x`.
pub fn smooth(x: MultiVector, fine: &Fine, ending: Ending) -> Result<MultiVector> {
    let (Jacobi { inverse, .. }, rows) = (fine.jacobi()?, fine.operator.whole_rows());
    let halo = fine.operator.off_diagonal.as_ref().map(|block| &*block.halo);
    let sent = halo.map(|halo| halo.sent_unknowns(&rows.pattern.rows)).unwrap_or_default();
    // A device holds both matrices and up to four sets of vectors, in half of its budget at most.
    let pays = |Budget { device, bytes }: &&Budget| {
        let vectors = 4 * size_of_val(x.values()) as u64;
        fine.operator.nonzeros() >= LEAST_FOR_GPU
            && device.bytes(&rows) + device.bytes(inverse) + vectors <= bytes / 2
    };
    let (cpu, budget) = (Cpu::detect(), fine.settings.budget.as_ref().filter(pays));
    let device = budget.map_or(&cpu as &dyn Device, |budget| &*budget.device);
    let (stride, entries) = (x.stride(), fine.operator.ranks().total(rows.rows() * x.columns())?);
    let candidates = device.candidates([&rows, inverse], &fine.scaling, &sent.items, x)?;
    let mut smoother = Smoother {
        fine,
        candidates,
        sent: &sent,
        stride,
        scale: 1.0,
        share: (entries as f64).recip(),
    };
    match ending.gamma {
        Some(gamma) => smoother.by_sweeps(&ending, gamma)?,
        None => smoother.by_polynomials(&ending)?,
    }
    log::debug!("{:.1e} of the candidates is left", smoother.share);
    smoother.candidates.finish()
}

impl Smoother<'_> {
    /// One sweep with this weight. Says whether there is anything left to smooth.
    fn sweep(&mut self, weight: f64) -> Result<bool> {
        let Self { fine, candidates, sent, stride, scale, share } = self;
        fine.settings.interrupt.check()?;
        if let Some(halo) = fine.operator.off_diagonal.as_ref().map(|block| &block.halo) {
            let messages = sent.widened(*stride, candidates.outgoing()?);
            candidates.set_ghosts(&halo.ranks.send_along(messages, halo.sources(*stride))?)?;
        }
        let norm = fine.operator.ranks().length(candidates.try_step(*scale, -weight * *scale)?)?;
        if norm.is_normal() {
            candidates.accept();
            (*scale, *share) = (norm.recip(), *share * norm * norm);
        }
        Ok(norm.is_normal())
    }

    fn by_sweeps(&mut self, Ending { sweeps, share, .. }: &Ending, gamma: f64) -> Result<()> {
        for sweep in 1..=*sweeps.end() {
            if !self.sweep(self.fine.jacobi()?.damping)?
                || sweep >= (*sweeps.start()).max(2)
                    && self.scale < 1.0 + gamma
                    && self.share <= *share
            {
                break;
            }
        }
        Ok(())
    }

    fn by_polynomials(&mut self, Ending { sweeps, share, .. }: &Ending) -> Result<()> {
        let first = FIRST_SWEEPS.min(*sweeps.end()) as f64;
        self.polynomial(first, DEPTHS[0])?;
        // In three dimensions, the share falls as the number of sweeps to the power 3/2.
        let needed = first * (self.share / share).powf(2.0 / 3.0);
        let more = needed.max(*sweeps.start() as f64).min(*sweeps.end() as f64) - first;
        if more >= FEWEST_MORE { self.polynomial(more, DEPTHS[1]) } else { Ok(()) }
    }

    /// Near an eigenvalue `λ` of zero, `n` sweeps act as `exp(-nωλ)`. A polynomial of degree `d` that is small
    /// from `(c/d)² ρ` up to `ρ` acts as `exp(-d²λ / cρ)`.
    fn polynomial(&mut self, sweeps: f64, depth: f64) -> Result<()> {
        let jacobi = self.fine.jacobi()?;
        let degree = (sweeps * jacobi.damping * jacobi.bound() * depth).sqrt().round().max(1.0);
        for weight in chebyshev(degree as usize, jacobi.bound(), (depth / degree).powi(2).min(0.5))
        {
            if !self.sweep(weight)? {
                break;
            }
        }
        Ok(())
    }
}
