//! Smoothing the candidates, which is most of the setup: on the GPU, where that has room.

use std::ops::RangeInclusive;

use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::{Budget, Device};
use crate::matrix::MultiVector;
use crate::setup::fine::{Fine, Jacobi};

/// The CPU sweeps over fewer entries than this in a few milliseconds, so a second upload of the
/// level and the transfer of its candidates would gain little. This is an estimate.
const LEAST_FOR_GPU: usize = 1 << 20;

/// Smooths `A x = 0` from `x` until a sweep shrinks the vectors by a factor below `1 + gamma`, with
/// a number of sweeps within the bounds.
pub fn smooth(
    x: MultiVector,
    fine: &Fine,
    sweeps: RangeInclusive<usize>,
    gamma: f64,
) -> Result<MultiVector> {
    let (Jacobi { inverse, damping, .. }, rows) = (fine.jacobi()?, fine.operator.whole_rows());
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
    let (stride, mut scale) = (x.stride(), 1.0);
    let mut candidates = device.candidates([&rows, inverse], &fine.scaling, &sent.items, x)?;
    for sweep in 1..=*sweeps.end() {
        fine.settings.interrupt.check()?;
        if let Some(halo) = halo {
            let messages = sent.widened(stride, candidates.outgoing()?);
            candidates.set_ghosts(&halo.ranks.send_along(messages, halo.sources(stride))?)?;
        }
        // After the first sweep the vectors start from norm one, so `scale` is the shrink factor.
        let norm = fine.operator.ranks().length(candidates.try_step(scale, -damping * scale)?)?;
        if !norm.is_normal() {
            break;
        }
        candidates.accept();
        scale = norm.recip();
        if sweep > 1 && sweep >= *sweeps.start() && scale < 1.0 + gamma {
            log::debug!("the candidates stagnated after {sweep} sweeps");
            break;
        }
    }
    candidates.finish()
}
