//! Arrays on the device, and pinned on the host.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytemuck::Pod;
use bytesize::ByteSize;

use super::api::{self, CUresult, Failure, output};
use super::driver::Context;
use crate::parallel::{coarse_grain, for_each_chunk, lock};
use crate::{Error, Result};

/// A device address, as kernels take it. Zero is null.
pub type Address = api::CUdeviceptr;

/// The bytes of one piece of an upload through pinned memory.
const PIECE_BYTES: usize = 4 << 20;

/// The bytes that the buffers of one context hold.
#[derive(Default)]
pub struct Account(Mutex<Balance>);

#[derive(Default)]
struct Balance {
    held: u64,
    limit: Option<u64>,
    has_refused: bool,
}

impl Account {
    pub fn held(&self) -> u64 {
        lock(&self.0).held
    }

    /// Runs `work` with only so many `bytes` more to allocate, and says whether it has asked for more
    /// than that, or than the device has.
    pub fn within<R>(&self, bytes: u64, work: impl FnOnce() -> R) -> (R, bool) {
        struct Lift<'a>(&'a Account);
        impl Drop for Lift<'_> {
            fn drop(&mut self) {
                lock(&self.0.0).limit = None;
            }
        }
        let mut balance = lock(&self.0);
        (balance.limit, balance.has_refused) = (Some(balance.held.saturating_add(bytes)), false);
        drop(balance);
        let (_lift, outcome) = (Lift(self), work());
        (outcome, lock(&self.0).has_refused)
    }

    fn take(&self, bytes: usize) -> Result<()> {
        let mut balance = lock(&self.0);
        let needed = balance.held + bytes as u64;
        if let Some(available) = balance.limit.filter(|&limit| limit < needed) {
            balance.has_refused = true;
            return Err(Error::Memory { needed, available, matrix_free_levels: 0 });
        }
        balance.held = needed;
        Ok(())
    }

    fn give_back(&self, bytes: usize) {
        lock(&self.0).held -= bytes as u64;
    }
}

/// An array in device memory.
pub struct Buffer<T> {
    context: Arc<Context>,
    address: Address,
    length: usize,
    owned: bool,
    entries: PhantomData<T>,
}

impl<T> Buffer<T> {
    /// # Safety
    ///
    /// The array must be in the memory of this context's device for as long as the result is used.
    pub unsafe fn borrowed(context: &Arc<Context>, address: Address, length: usize) -> Self {
        Self { context: context.clone(), address, length, owned: false, entries: PhantomData }
    }
}

impl<T: Pod> Buffer<T> {
    /// An array whose entries are undefined.
    pub fn new(context: &Arc<Context>, length: usize) -> Result<Self> {
        let bytes = length * size_of::<T>();
        let action = format!("allocate {}", ByteSize(bytes as u64));
        context.account.take(bytes)?;
        let address = match bytes {
            0 => Ok(0),
            _ => context.call(&action, || {
                // SAFETY: the memory is only ever read as `T`, for which all bit patterns are valid.
                let address = output(|address| unsafe { api::cuMemAlloc_v2(address, bytes) });
                // Another process may have taken what was free when the limit was set.
                lock(&context.account.0).has_refused |=
                    address == Err(Failure(CUresult::CUDA_ERROR_OUT_OF_MEMORY as u32));
                address
            }),
        };
        let address = address.inspect_err(|_| context.account.give_back(bytes))?;
        Ok(Self { context: context.clone(), address, length, owned: true, entries: PhantomData })
    }

    pub fn from_host(context: &Arc<Context>, source: &[T]) -> Result<Self> {
        let mut buffer = Self::new(context, source.len())?;
        buffer.write(source).map(|()| buffer)
    }

    /// The same for a long array, through two pieces of pinned memory: all threads fill one while the
    /// device copies the other. The driver would do this on one thread.
    pub fn from_host_in_pieces(context: &Arc<Context>, source: &[T]) -> Result<Self>
    where
        T: Send + Sync,
    {
        let length = PIECE_BYTES / size_of::<T>();
        if source.len() <= length {
            return Self::from_host(context, source);
        }
        let buffer = Self::new(context, source.len())?;
        let mut pieces = [Pinned::new(context, length)?, Pinned::new(context, length)?];
        for (number, part) in source.chunks(length).enumerate() {
            let piece = &mut pieces[number % 2].values()[..part.len()];
            for_each_chunk(piece, coarse_grain(part.len()), &|first, chunk| {
                chunk.copy_from_slice(&part[first..][..chunk.len()])
            });
            context.synchronize()?;
            // SAFETY: the piece is next written, or freed, after a wait for the stream.
            unsafe {
                buffer.part(number * length..number * length + part.len()).start_writing(piece)
            }?;
        }
        context.synchronize().map(|()| buffer)
    }

    /// Queues a copy into a new array of `context`, which must wrap the same CUDA context.
    pub fn duplicate(&self, context: &Arc<Context>) -> Result<Self> {
        let copy = Self::new(context, self.length)?;
        let bytes = self.length * size_of::<T>();
        // SAFETY: both arrays have so many bytes.
        let start = || unsafe {
            api::cuMemcpyDtoDAsync_v2(copy.address, self.address, bytes, context.stream())
        };
        if bytes > 0 {
            context.call("copy within the device", start)?;
        }
        Ok(copy)
    }

    /// Some of the entries, as an array that must not outlive this one.
    fn part(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.length);
        // SAFETY: the entries are within the array, which the callers keep borrowed.
        unsafe { Self::borrowed(&self.context, self.address_at(range.start), range.len()) }
    }

    /// [`Buffer::write`] for an array that is shared, but that no other thread is using.
    pub fn overwrite(&self, source: &[T]) -> Result<()> {
        self.part(0..self.length).write(source)
    }

    /// Waits for the stream, and returns some of the entries.
    pub fn fetch<U: Pod>(&self, range: Range<usize>) -> Result<Vec<U>> {
        let mut host = bytemuck::zeroed_vec(range.len() * size_of::<T>() / size_of::<U>());
        self.part(range).read(bytemuck::cast_slice_mut(&mut host)).map(|()| host)
    }

    pub fn to_vec(&self) -> Result<Vec<T>> {
        self.fetch(0..self.length)
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn address_at(&self, position: usize) -> Address {
        self.address + (position * size_of::<T>()) as Address
    }

    /// The address, for a kernel that takes the array to have this length.
    pub fn address_of(&self, length: usize) -> Address {
        assert_eq!(self.length, length);
        self.address
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Overwrites the whole array, and waits.
    pub fn write(&mut self, source: &[T]) -> Result<()> {
        assert_eq!(source.len(), self.length);
        self.write_end(source)
    }

    /// Overwrites the last entries, and waits.
    pub fn write_end(&mut self, source: &[T]) -> Result<()> {
        // SAFETY: `source` stays borrowed until the copy is over.
        unsafe { self.start_writing(source) }?;
        if source.is_empty() { Ok(()) } else { self.context.synchronize() }
    }

    /// Waits for the stream, and fills `target` from the front of the array.
    pub fn read(&self, target: &mut [T]) -> Result<()> {
        // SAFETY: `target` stays borrowed until the copy is over.
        unsafe { self.start_reading(target) }?;
        self.context.synchronize()
    }

    /// Queues a copy of `source` into the last entries of the array.
    ///
    /// # Safety
    ///
    /// `source` must stay as it is until the stream has done the copy.
    pub unsafe fn start_writing(&mut self, source: &[T]) -> Result<()> {
        let first = self.length.checked_sub(source.len()).expect("the array is long enough");
        if source.is_empty() {
            return Ok(());
        }
        let address = self.address_at(first);
        // SAFETY: the entries are within the array.
        self.context.call("copy to the device", || unsafe {
            api::cuMemcpyHtoDAsync_v2(
                address,
                source.as_ptr().cast(),
                size_of_val(source),
                self.context.stream(),
            )
        })
    }

    /// Queues a copy of the first entries of the array into `target`.
    ///
    /// # Safety
    ///
    /// `target` must stay alive and unused until the stream has done the copy.
    pub unsafe fn start_reading(&self, target: &mut [T]) -> Result<()> {
        assert!(target.len() <= self.length);
        if target.is_empty() {
            return Ok(());
        }
        // SAFETY: the array is long enough.
        self.context.call("copy from the device", || unsafe {
            api::cuMemcpyDtoHAsync_v2(
                target.as_mut_ptr().cast(),
                self.address,
                size_of_val(target),
                self.context.stream(),
            )
        })
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if self.owned && self.address != 0 {
            self.context.account.give_back(self.length * size_of::<T>());
            // SAFETY: the memory is ours, and no kernel uses it once the stream is idle.
            self.context.release("free memory", || unsafe {
                let idle = api::cuStreamSynchronize(self.context.stream());
                api::cuMemFree_v2(self.address).and(idle)
            });
        }
    }
}

/// Page-locked host memory, which the device copies without a detour through the driver.
pub struct Pinned<T> {
    context: Arc<Context>,
    values: *mut [T],
}

// SAFETY: the pointer is the only one to its allocation, as in a `Box`.
unsafe impl<T: Send> Send for Pinned<T> {}

impl<T: Pod> Pinned<T> {
    pub fn new(context: &Arc<Context>, length: usize) -> Result<Self> {
        // SAFETY: the allocation is large enough and page-aligned, and is initialised at once.
        let first = context.call("allocate pinned memory", || unsafe {
            let first =
                output(|first| api::cuMemHostAlloc(first, length.max(1) * size_of::<T>(), 0))?
                    .cast::<T>();
            first.write_bytes(0, length);
            Ok(first)
        })?;
        let values = std::ptr::slice_from_raw_parts_mut(first, length);
        Ok(Self { context: context.clone(), values })
    }

    pub fn values(&mut self) -> &mut [T] {
        // SAFETY: the allocation is initialised, and lives as long as `self`.
        unsafe { &mut *self.values }
    }
}

impl<T> Drop for Pinned<T> {
    fn drop(&mut self) {
        // SAFETY: the memory came from `cuMemHostAlloc`, and no copy uses it once the stream is idle.
        self.context.release("free pinned memory", || unsafe {
            let idle = api::cuStreamSynchronize(self.context.stream());
            api::cuMemFreeHost(self.values.cast()).and(idle)
        });
    }
}
