//! The sweeps of every smoother.

use std::mem::{swap, take};

use super::levels::{OnLevel, Work};
use super::smoother::{Smoother, UploadedInterface};
use crate::Result;
use crate::backend::{Addend, Backend};
use crate::hierarchy::Sweep;
use crate::real::Real;

/// The approximate solution on a level. Jacobi's sweeps go back and forth between its two vectors.
pub struct Iterate<'a, V> {
    pub x: &'a mut V,
    pub spare: &'a mut V,
    /// The further vectors that ILU and the interfaces between ranks work in.
    pub extra: &'a mut [V],
    /// Whether `x` stands for zero, whatever it holds.
    pub zero: bool,
    swapped: bool,
    /// The last sweep, and whether that started from zero.
    last: Option<(Sweep, bool)>,
}

impl<'a, V> Iterate<'a, V> {
    pub fn new(x: &'a mut V, spare: &'a mut V, extra: &'a mut [V], zero: bool) -> Self {
        Self { x, spare, extra, zero, swapped: false, last: None }
    }

    fn swap(&mut self) {
        swap(&mut self.x, &mut self.spare);
        self.swapped = !self.swapped;
    }
}

impl<B: Backend, T: Real> OnLevel<'_, B, T> {
    /// The sweeps before the coarse correction.
    pub fn presmooth(
        &self,
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        iterate: &mut Iterate<B::Vector<T>>,
    ) -> Result<()> {
        let level = self.level();
        // From zero, either vector will do: start so that the last sweep lands in the caller's.
        let swaps = level.pre.len().saturating_sub(1) + level.post.len();
        if iterate.zero && matches!(level.smoother, Smoother::Jacobi { .. }) && swaps % 2 == 1 {
            iterate.swap();
        }
        level.pre.iter().try_for_each(|&sweep| self.sweep(work, sweep, b, iterate))
    }

    /// The sweeps after the coarse correction. They leave the result in the caller's vector.
    pub fn postsmooth(
        &self,
        work: &mut Work<B, T>,
        b: &B::Vector<T>,
        mut iterate: Iterate<B::Vector<T>>,
    ) -> Result<()> {
        self.level().post.iter().try_for_each(|&sweep| self.sweep(work, sweep, b, &mut iterate))?;
        if iterate.swapped {
            self.backend.combine(0.0, iterate.spare, [(1.0, &*iterate.x)])?;
        }
        Ok(())
    }

    /// `b - A x` after [`presmooth`](Self::presmooth). Gauss-Seidel has left half of it behind.
    pub fn residual<'v>(
        &self,
        work: &mut Work<B, T>,
        b: &'v B::Vector<T>,
        iterate: &'v mut Iterate<B::Vector<T>>,
    ) -> Result<&'v B::Vector<T>> {
        let Iterate { x, spare: r, zero, last, .. } = iterate;
        match (&self.level().smoother, *last) {
            _ if *zero => return Ok(b),
            (Smoother::GaussSeidel(parts, _), Some((sweep, from_zero))) => {
                let mut addend = Addend::Zero;
                if !from_zero {
                    self.backend.combine(-1.0, *r, [(1.0, b)])?;
                    addend = Addend::Output;
                }
                self.backend.multiply(-1.0, parts.halves(sweep)[1].matrix(), x, addend, r)?;
            }
            _ => self.subtract_product(work, b, x, r)?,
        }
        Ok(r)
    }

    fn sweep(
        &self,
        work: &mut Work<B, T>,
        sweep: Sweep,
        b: &B::Vector<T>,
        iterate: &mut Iterate<B::Vector<T>>,
    ) -> Result<()> {
        let (backend, from_zero) = (self.backend, take(&mut iterate.zero));
        iterate.last = Some((sweep, from_zero));
        let Iterate { x, spare, extra, .. } = iterate;
        match (&self.level().smoother, sweep) {
            (Smoother::Jacobi { inverse, .. }, Sweep::Weighted(weight)) if from_zero => {
                backend.multiply(weight, inverse, b, Addend::Zero, x)
            }
            (Smoother::Jacobi { inverse, rows }, Sweep::Weighted(weight)) => {
                match rows {
                    Some(rows) => backend.jacobi(rows, (weight, inverse), Some(b), x, spare)?,
                    None => self.jacobi(work, weight, Some(b), x, spare)?,
                }
                iterate.swap();
                Ok(())
            }
            (Smoother::GaussSeidel(parts, interfaces), _) => {
                let [behind, ahead] = parts.halves(sweep);
                if !from_zero {
                    backend.multiply(-1.0, ahead.matrix(), x, Addend::Vector(b), spare)?;
                }
                let right_side = if from_zero { b } else { &**spare };
                backend.substitute(behind, Some(&parts.inverse), right_side, x)?;
                let (Some(both), is_backward) = (interfaces, sweep == Sweep::Backward) else {
                    return Ok(());
                };
                let way = usize::from(is_backward);
                let [residual, correction] = &mut extra.as_chunks_mut().0[way];
                relax_interface(backend, &both[way], is_backward, b, [x, residual, correction])
            }
            (Smoother::Ilu(parts, [gather, scatter]), _) => {
                if !from_zero {
                    self.subtract_product(work, b, x, spare)?;
                }
                let (residual, addend) =
                    if from_zero { (b, Addend::Zero) } else { (&**spare, Addend::Output) };
                let (gathered, longer) = extra.split_first_mut().expect("ILU has a vector");
                backend.multiply(1.0, gather, residual, Addend::Zero, gathered)?;
                parts.solve(backend, gathered, longer.first_mut().unwrap_or(spare))?;
                backend.multiply(1.0, scatter, gathered, addend, x)
            }
            (Smoother::Patches(patches, interface), _) => {
                if from_zero {
                    backend.combine(0.0, *x, [])?;
                }
                let is_backward = sweep == Sweep::Backward;
                if !is_backward {
                    backend.relax(patches, false, b, x)?;
                }
                if let (Some(interface), [residual, correction]) = (interface, &mut **extra) {
                    relax_interface(backend, interface, is_backward, b, [x, residual, correction])?;
                }
                if is_backward { backend.relax(patches, true, b, x) } else { Ok(()) }
            }
            _ => unreachable!("setup gives a level only the sweeps that its smoother has"),
        }
    }
}

fn relax_interface<B: Backend, T: Real>(
    backend: &B,
    interface: &UploadedInterface<B, T>,
    is_backward: bool,
    b: &B::Vector<T>,
    [x, residual, correction]: [&mut B::Vector<T>; 3],
) -> Result<()> {
    backend.multiply(-1.0, &interface.rows, x, Addend::Zero, residual)?;
    if let Some(gather) = &interface.gather {
        backend.multiply(1.0, gather, b, Addend::Output, residual)?;
    }
    backend.combine(0.0, correction, [])?;
    backend.relax(&interface.patches, is_backward, residual, correction)?;
    backend.multiply(1.0, &interface.scatter, correction, Addend::Output, x)
}
