//! Halo exchanges on the device, through kernels/halo.cu.
//!
//! ```text
//! stream:  pack, copy out │ diagonal block ────────────────────── │ copy in, off-diagonal block
//! host:                   │ wait for the copy, send and receive   │
//! ```
//!
//! A CUDA-aware MPI takes the device's buffers, and there are no copies.

use super::gpu::Cuda;
use super::launch::{Arguments, Launcher, Shape};
use super::memory::{Buffer, Pinned};
use crate::Result;
use crate::backend::{Exchange, HaloMessages, Storage};
use crate::ranks::Transfer;
use crate::real::Real;

/// Positions that are all below `length`.
pub struct Indices {
    positions: Buffer<u32>,
    length: usize,
}

pub struct HaloBuffers<T> {
    sent: Indices,
    /// The outgoing entries, and the ghosts.
    buffers: [Buffer<T>; 2],
    /// Pinned copies of both on the host, unless MPI takes device memory.
    staging: Option<[Pinned<T>; 2]>,
}

impl Indices {
    pub fn len(&self) -> usize {
        self.positions.len()
    }
}

impl Exchange for Cuda {
    type Indices = Indices;
    type HaloBuffers<T: Real> = HaloBuffers<T>;

    fn indices(&self, positions: &[u32], length: usize) -> Result<Indices> {
        assert!(positions.iter().all(|&position| (position as usize) < length));
        Ok(Indices { positions: Buffer::from_host(&self.context, positions)?, length })
    }

    fn halo_buffers<T: Real>(
        &self,
        sent: Indices,
        received: usize,
        direct: bool,
    ) -> Result<HaloBuffers<T>> {
        let pinned = |length| Pinned::new(&self.context, length);
        Ok(HaloBuffers {
            buffers: [self.vector(sent.len())?, self.vector(received)?],
            staging: if direct { None } else { Some([pinned(sent.len())?, pinned(received)?]) },
            sent,
        })
    }

    fn exchange<'a, T: Real>(
        &self,
        HaloBuffers { sent, buffers: [outgoing, ghosts], staging }: &'a mut HaloBuffers<T>,
        x: &Buffer<T>,
        messages: &mut HaloMessages,
        interior: &mut dyn FnMut(),
    ) -> Result<&'a Buffer<T>> {
        self.launcher.pack(sent, 1, x, outgoing)?;
        if let Some([host, _]) = staging {
            // SAFETY: the host's copy is next used after the wait below.
            unsafe { outgoing.start_reading(host.values()) }?;
        }
        self.context.mark()?;
        interior();
        // After this wait, the stream has also finished with the ghosts of the previous exchange.
        self.context.wait_for_mark()?;
        let routes = messages.routes;
        if let Some([host_outgoing, host_ghosts]) = staging {
            let transfer = Transfer::of(host_outgoing.values(), host_ghosts.values(), routes);
            messages.carry(transfer, &mut || ());
            // SAFETY: the host's copy is next written after that wait in the next exchange.
            unsafe { ghosts.start_writing(host_ghosts.values()) }?;
        } else {
            let buffers = [&*outgoing, &*ghosts];
            let places =
                buffers.map(|buffer| std::ptr::without_provenance_mut::<T>(buffer.address() as _));
            // SAFETY: the user has said that MPI reaches the device, and no kernel uses them now.
            let transfer = unsafe { Transfer::at(places, buffers.map(Buffer::len), routes) };
            self.context.while_current(|| messages.carry(transfer, &mut || ()))?;
        }
        Ok(ghosts)
    }

    fn add_at<T: Real>(&self, at: &Indices, terms: &Buffer<T>, y: &mut Buffer<T>) -> Result<()> {
        let (launcher, count) = (&self.launcher, at.len());
        let arrays = [at.positions.address(), terms.address_of(count), y.address_of(at.length)];
        let (shape, arguments) = (Shape::vector(count), Arguments(count, arrays, (), ()));
        // SAFETY: the arguments are the kernel's, and the positions are within `y`.
        unsafe { launcher.launch(launcher.kernels::<T>().add_at, shape, arguments) }
    }
}

impl Launcher {
    /// Copies the `rows` of `x`, which has `width` entries in each, together into `y`.
    pub fn pack<T: Real>(
        &self,
        rows: &Indices,
        width: usize,
        x: &Buffer<T>,
        y: &mut Buffer<T>,
    ) -> Result<()> {
        let count = rows.len() * width;
        let arrays =
            [rows.positions.address(), x.address_of(rows.length * width), y.address_of(count)];
        let (shape, arguments) = (Shape::vector(count), Arguments(count, width, arrays, ()));
        // SAFETY: the arguments are the kernel's, and the rows are within `x`.
        unsafe { self.launch(self.kernels::<T>().pack, shape, arguments) }
    }
}
