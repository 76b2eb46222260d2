//! Takes the addresses of a load, store or atomic to the regions that they name.

use super::kernel::{Frame, Transfer};
use super::{Bank, Registers};
use crate::counters::Traffic;
use crate::error::{Error, Fault, Result, error};
use crate::lanes::{Lanes, Mask, assign, each, first, lanes_where, per_lane};
use crate::memory::{Access, Clock, Heap, Region, Request};
use crate::ptx::{Class, Space};

/// As in the heap, each shared variable has a window of its own, so that an overrun shows.
const SHARED_WINDOW_BITS: u32 = 24;
pub const MAX_SHARED_VARIABLES: usize = (1 << (32 - SHARED_WINDOW_BITS)) - 2;

/// The address of shared variable `index`. Dynamic shared memory is variable 0.
pub fn shared_address(index: usize) -> u64 {
    (2 * index as u64 + 3) << (SHARED_WINDOW_BITS - 1)
}

/// The generic address of address 0 of a state space.
pub fn generic_base(space: Space) -> u64 {
    match space {
        Space::Generic | Space::Global => 0,
        Space::Shared => 1 << 32,
        Space::Local => 2 << 32,
        Space::Param => 3 << 32,
    }
}

/// Keeps each thread's part of a warp's local memory aligned for any access.
pub fn local_stride(frame: &Frame) -> usize {
    frame.local.next_multiple_of(32)
}

/// The memory that the running block sees, but for its threads' local memory.
pub struct Spaces<'a> {
    pub frame: &'a Frame,
    pub heap: &'a mut Heap,
    pub clock: &'a mut Clock,
    pub shared: Vec<Region>,
    pub arguments: Region,
    /// By the address and size of the allocation. A launch touches few.
    pub traffic: Vec<((u64, usize), Traffic)>,
}

/// The variable or allocation that an address is taken to mean.
#[derive(Clone, Copy)]
struct Extent {
    space: Space,
    start: u64,
    size: usize,
}

impl Extent {
    #[cold]
    fn explain(self, error: Error, address: u64, bytes: usize) -> Error {
        let Self { space, start, size } = self;
        let what = match space {
            Space::Generic | Space::Global => format!("the global allocation at {start:#x}"),
            Space::Shared => "a shared variable".into(),
            Space::Local => "local memory".into(),
            Space::Param => "the parameters".into(),
        };
        let offset = address.wrapping_sub(start) as i64;
        let detail = format!("{bytes} bytes at offset {offset} of {what}, size {size}");
        Error { message: format!("{} ({detail})", error.message), ..error }
    }

    /// The request of those `lanes` that fall in this extent. The first of them has to.
    #[inline(always)]
    fn request(
        self,
        transfer: &Transfer,
        addresses: &Lanes<u64>,
        lanes: Mask,
    ) -> Result<Request, Fault> {
        let size = transfer.ty.bytes() * transfer.data.len();
        let all = per_lane(|lane| addresses[lane].wrapping_sub(self.start) as usize);
        let (leader, end) = (first(lanes), (self.size + 1).saturating_sub(size));
        if all[leader] >= end {
            return Err(error!(IllegalAddress, "out of bounds").in_lane(leader));
        }
        let mut request =
            Request { access: transfer.access, size, lanes, offsets: [all[leader]; _] };
        assign(&mut request.offsets, lanes, all);
        if request.offsets.iter().fold(false, |outside, &offset| outside | (offset >= end)) {
            request.lanes &= lanes_where(|lane| all[lane] < end);
            assign(&mut request.offsets, !request.lanes, [all[leader]; _]);
        }
        if request.offsets.iter().fold(0, |bits, offset| bits | offset) & (size - 1) != 0 {
            let lane = first(request.lanes & lanes_where(|lane| all[lane] & (size - 1) != 0));
            return Err(error!(MisalignedAddress, "misaligned address").in_lane(lane));
        }
        Ok(request)
    }
}

#[inline(always)]
fn move_data(
    transfer: &Transfer,
    request: &Request,
    region: &mut Region,
    registers: &mut Registers,
) {
    let (ty, size) = (transfer.ty, transfer.ty.bytes());
    if let Some((update, operands)) = &transfer.update {
        let [b, c] = operands.map(|operand| registers.bits(operand));
        let mut old = Lanes::default();
        for lane in each(request.lanes) {
            old[lane] = region.read(request.offsets[lane], size);
            region.write(request.offsets[lane], size, update(old[lane], b[lane], c[lane]));
        }
        return registers.set_bits(transfer.data[0], request.lanes, old);
    }
    for (index, &register) in transfer.data.iter().enumerate() {
        if transfer.access == Access::Write {
            region.scatter(request, index, size, &registers.bits(register));
        } else {
            let mut values = region.gather(request, index, size);
            if ty.class == Class::Signed {
                values = per_lane(|lane| ty.extend(values[lane]));
            }
            registers.set_bits(register, request.lanes, values);
        }
    }
}

impl Spaces<'_> {
    pub fn transfer(
        &mut self,
        transfer: &Transfer,
        mut lanes: Mask,
        registers: &mut Registers,
        local: &mut Region,
    ) -> Result<(), Fault> {
        let bases = registers.bits(transfer.base);
        let width = if transfer.base.bank == Bank::Wide { u64::MAX } else { u32::MAX.into() };
        let addresses = per_lane(|lane| bases[lane].wrapping_add(transfer.offset) & width);
        // One pass for each region that the lanes address.
        while lanes != 0 {
            lanes &= !self.serve(transfer, &addresses, lanes, registers, local)?;
        }
        Ok(())
    }

    /// Serves the first of `lanes` and all that address the same region, and returns them.
    #[inline(always)]
    fn serve(
        &mut self,
        transfer: &Transfer,
        addresses: &Lanes<u64>,
        lanes: Mask,
        registers: &mut Registers,
        local: &mut Region,
    ) -> Result<Mask, Fault> {
        let leader = first(lanes);
        let address = addresses[leader];
        let (space, base) = match transfer.space {
            Space::Generic => [Space::Shared, Space::Local, Space::Param]
                .map(|space| (space, generic_base(space)))
                .into_iter()
                .find(|(_, base)| address >> 32 == base >> 32)
                .unwrap_or((Space::Global, 0)),
            space => (space, 0),
        };
        let refuse = |what| error!(IllegalAddress, "{address:#x} {what}").in_lane(leader);
        let (region, start) = match space {
            Space::Generic | Space::Global => {
                self.heap.nearest(address).map_err(|error| error.in_lane(leader))?
            }
            Space::Shared => {
                let index = (((address - base) >> SHARED_WINDOW_BITS) as usize).wrapping_sub(1);
                let region =
                    self.shared.get_mut(index).ok_or_else(|| refuse("is in no shared variable"))?;
                (region, base + shared_address(index))
            }
            Space::Local => (local, base),
            Space::Param if matches!(transfer.access, Access::Write | Access::Atomic) => {
                return Err(refuse("is in the parameters, which are read-only"));
            }
            Space::Param => (&mut self.arguments, base),
        };
        let size = if space == Space::Local { self.frame.local } else { region.size() };
        let extent = Extent { space, start, size };
        let explain = |fault: Fault| {
            let ((lane, error), bytes) = (*fault, transfer.ty.bytes() * transfer.data.len());
            extent.explain(error, addresses[lane], bytes).in_lane(lane)
        };

        let mut request = extent.request(transfer, addresses, lanes).map_err(explain)?;
        if space == Space::Local {
            let stride = local_stride(self.frame);
            request.offsets = per_lane(|lane| request.offsets[lane] + lane * stride);
        }
        // The parameters are initialised and constant, so nothing more can be wrong with them.
        if space != Space::Param {
            let requests = region.admit(&request, self.clock).map_err(explain)?;
            if space == Space::Global {
                let known = self.traffic.iter().position(|(key, _)| key.0 == start);
                let index = known.unwrap_or_else(|| {
                    self.traffic.push(((start, size), Traffic::default()));
                    self.traffic.len() - 1
                });
                match transfer.access {
                    Access::Read | Access::ReadOnly => self.traffic[index].1.loads += requests,
                    Access::Write | Access::Atomic => self.traffic[index].1.stores += requests,
                }
            }
        }
        move_data(transfer, &request, region, registers);
        Ok(request.lanes)
    }
}
