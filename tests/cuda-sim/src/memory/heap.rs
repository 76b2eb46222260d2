//! The global address space of one device.
//!
//! Every allocation starts in the middle of a large window of its own, and windows are not reused.
//! A stray or stale pointer therefore never reaches another allocation, and finding the allocation
//! of an address takes one shift.

use super::Region;
use crate::error::{Result, ensure, error};

const WINDOW_BITS: u32 = 38;
const MIDDLE: u64 = 1 << (WINDOW_BITS - 1);
const WINDOWS_A_DEVICE: usize = 1 << 22;

/// The lowest range of windows is left to null pointers and the other state spaces.
pub const MAX_DEVICES: usize = (1 << (64 - WINDOW_BITS)) / WINDOWS_A_DEVICE - 1;

pub struct Heap {
    first_window: usize,
    windows: Vec<Option<Box<Region>>>,
}

impl Heap {
    pub fn new(device: usize) -> Self {
        Self { first_window: (device + 1) * WINDOWS_A_DEVICE, windows: Vec::new() }
    }

    pub fn allocate(&mut self, size: usize) -> Result<u64> {
        // Asking first turns the host's refusal into an error rather than an abort.
        let available = size as u64 <= MIDDLE
            && self.windows.len() < WINDOWS_A_DEVICE
            && Vec::<u8>::new().try_reserve_exact(size).is_ok();
        ensure!(available, OutOfMemory, "the simulator has no room for {size} bytes");
        let address = ((self.first_window + self.windows.len()) as u64) << WINDOW_BITS | MIDDLE;
        self.windows.push(Some(Box::new(Region::new(size))));
        Ok(address)
    }

    fn index(&self, address: u64) -> usize {
        ((address >> WINDOW_BITS) as usize).wrapping_sub(self.first_window)
    }

    pub fn free(&mut self, address: u64) {
        let index = self.index(address);
        self.windows[index] = None;
    }

    pub fn free_all(&mut self) {
        self.windows.fill_with(|| None);
    }

    pub fn regions(&mut self) -> impl Iterator<Item = &mut Region> {
        self.windows.iter_mut().flatten().map(Box::as_mut)
    }

    /// The allocation in or near which an address lies, and its start.
    #[inline]
    pub fn nearest(&mut self, address: u64) -> Result<(&mut Region, u64)> {
        let index = self.index(address);
        match self.windows.get_mut(index) {
            Some(Some(region)) => Ok((region, address >> WINDOW_BITS << WINDOW_BITS | MIDDLE)),
            Some(None) => Err(error!(IllegalAddress, "use after free at {address:#x}")),
            None => Err(error!(IllegalAddress, "{address:#x} is in no allocation of this device")),
        }
    }

    /// The allocation that holds a range named by the host, and the range's offset in it.
    pub fn range(&mut self, address: u64, size: usize) -> Result<(&mut Region, usize)> {
        let (region, start) =
            self.nearest(address).map_err(|error| error!(InvalidValue, "{}", error.message))?;
        let (offset, length) = (address.wrapping_sub(start) as usize, region.size());
        ensure!(
            offset.checked_add(size).is_some_and(|end| end <= length),
            InvalidValue,
            "out of bounds: {size} bytes at offset {} of an allocation of {length} bytes",
            offset as isize
        );
        Ok((region, offset))
    }
}
