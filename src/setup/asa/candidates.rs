//! Smoothing the candidates, which is most of the setup: on the GPU, where that has room.

use std::ops::RangeInclusive;

use crate::Result;
use crate::backend::Candidates;
use crate::backend::cpu::CpuCandidates;
use crate::backend::cuda::CudaCandidates;
use crate::matrix::MultiVector;
use crate::setup::Room;
use crate::setup::fine::{Fine, Jacobi};

/// The CPU sweeps over fewer entries than this in a few milliseconds, so a second upload of the
/// level and the transfer of its candidates would gain little. This is an estimate.
const LEAST_FOR_GPU: usize = 1 << 20;

/// Smooths `A x = 0` from `x` until a sweep shrinks the vectors by a factor below `1 + gamma`, with
/// a number of sweeps within the bounds.
pub fn smooth(
    x: MultiVector,
    fine: &Fine,
    room: Option<Room>,
    sweeps: RangeInclusive<usize>,
    gamma: f64,
) -> Result<MultiVector> {
    let (inverse, rows) = (&fine.jacobi()?.inverse, fine.operator.whole_rows());
    let halo = fine.operator.border.as_ref().map(|own| &*own.halo);
    let sent = halo.map(|own| own.sent_unknowns(&rows.pattern.rows)).unwrap_or_default();
    let (matrices, units, stride) = ([&rows, inverse], &fine.units, x.stride());
    let share = |own: &mut dyn Candidates| {
        let Some(halo) = halo else { return Ok(()) };
        let mail = sent.widened(stride, own.outgoing()?);
        own.set_ghosts(&halo.ranks.send_along(mail, halo.sources(stride))?)
    };
    let pays = |room: &Room| {
        fine.operator.nonzeros() >= LEAST_FOR_GPU
            && CudaCandidates::bytes(matrices, &x) <= room.bytes / 2
    };
    match room.filter(pays) {
        Some(Room { gpu, .. }) => relax(
            CudaCandidates::new(gpu, matrices, units, &sent.items, x)?,
            fine,
            &share,
            sweeps,
            gamma,
        ),
        None => {
            relax(CpuCandidates::new(matrices, units, &sent.items, x), fine, &share, sweeps, gamma)
        }
    }
}

/// `share` brings in the ghosts.
fn relax(
    mut candidates: impl Candidates,
    fine: &Fine,
    share: &dyn Fn(&mut dyn Candidates) -> Result<()>,
    sweeps: RangeInclusive<usize>,
    gamma: f64,
) -> Result<MultiVector> {
    let (Jacobi { damping, .. }, mut scale) = (fine.jacobi()?, 1.0);
    for sweep in 1..=*sweeps.end() {
        fine.interrupt.check()?;
        share(&mut candidates)?;
        // All sweeps but the first start from norm one: nothing underflows, and `scale` is the factor.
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
