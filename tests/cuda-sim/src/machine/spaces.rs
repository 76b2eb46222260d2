//! Takes the addresses of a load, store or atomic to the regions that they name.

use super::kernel::{Frame, Transfer};
use super::{Bank, Registers};
use crate::counters::Traffic;
use crate::error::{Error, Fault, Result, error};
use crate::lanes::{Lanes, Mask, each, first, per_lane};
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
    fn request<'a>(
        self,
        transfer: &Transfer,
        addresses: &'a Lanes<u64>,
        lanes: Mask,
    ) -> Result<Request<'a>, Fault> {
        let size = transfer.size();
        let request = Request::new(transfer.access, size, lanes, addresses, self.start);
        let end = (self.size + 1).saturating_sub(size);
        let inside = |lane| request.offset(lane) < end;
        let aligned = |lane| request.offset(lane) & (size - 1) == 0;
        if request.runs().all(|(head, tail)| inside(head) & inside(tail) & aligned(head)) {
            return Ok(request);
        }
        if !inside(first(lanes)) {
            return Err(error!(IllegalAddress, "out of bounds").in_lane(first(lanes)));
        }
        let lanes =
            each(lanes).filter(|&lane| inside(lane)).fold(0, |lanes, lane| lanes | 1 << lane);
        match each(lanes).find(|&lane| !aligned(lane)) {
            Some(lane) => Err(error!(MisalignedAddress, "misaligned address").in_lane(lane)),
            None => Ok(Request::new(transfer.access, size, lanes, addresses, self.start)),
        }
    }
}

/// Up to eight bytes as a little-endian integer.
#[inline(always)]
pub fn widen(element: &[u8]) -> u64 {
    let mut bytes = [0; 8];
    bytes[..element.len()].copy_from_slice(element);
    u64::from_le_bytes(bytes)
}

/// For elements of `SIZE` bytes. With a constant size, each copy is a single move.
fn move_data<const SIZE: usize>(
    transfer: &Transfer,
    request: &Request,
    region: &mut Region,
    registers: &mut Registers,
) {
    let (lanes, element) = (request.lanes, |lane| request.offset(lane) / SIZE);
    let store = |element: &mut [u8; SIZE], value: u64| {
        element.copy_from_slice(&value.to_le_bytes()[..SIZE])
    };
    for (index, &register) in transfer.data.iter().enumerate() {
        let elements = &mut region.elements::<SIZE>()[index..];
        if let Some((update, operands)) = &transfer.update {
            let [b, c] = operands.map(|operand| registers.bits(operand));
            let mut old = Lanes::default();
            for lane in each(lanes) {
                old[lane] = widen(&elements[element(lane)]);
                store(&mut elements[element(lane)], update(old[lane], b[lane], c[lane]));
            }
            registers.set_bits(register, lanes, old);
        } else if transfer.access == Access::Write {
            let values = registers.bits(register);
            each(lanes).for_each(|lane| store(&mut elements[element(lane)], values[lane]));
        } else if transfer.ty.class == Class::Signed {
            registers.gather(register, lanes, |lane| {
                transfer.ty.extend(widen(&elements[element(lane)]))
            });
        } else {
            registers.gather(register, lanes, |lane| widen(&elements[element(lane)]));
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
            let (lane, error) = *fault;
            extent.explain(error, addresses[lane], transfer.size()).in_lane(lane)
        };

        let mut request = extent.request(transfer, addresses, lanes).map_err(explain)?;
        let spread;
        if space == Space::Local {
            let stride = local_stride(self.frame);
            spread = per_lane(|lane| request.offset(lane).wrapping_add(lane * stride) as u64);
            request = Request::new(request.access, request.size, request.lanes, &spread, 0);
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
        match transfer.ty.bytes() {
            1 => move_data::<1>(transfer, &request, region, registers),
            2 => move_data::<2>(transfer, &request, region, registers),
            4 => move_data::<4>(transfer, &request, region, registers),
            _ => move_data::<8>(transfer, &request, region, registers),
        }
        Ok(request.lanes)
    }
}
