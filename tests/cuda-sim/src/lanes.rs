//! One value for each lane of a warp, in loops of fixed length that the compiler vectorises.

pub const WARP: usize = 32;

pub type Lanes<T> = [T; WARP];

/// A set of lanes, one bit each.
pub type Mask = u32;

#[inline(always)]
pub fn per_lane<T: Copy + Default>(value: impl Fn(usize) -> T) -> Lanes<T> {
    let mut values = [T::default(); WARP];
    for (lane, slot) in values.iter_mut().enumerate() {
        *slot = value(lane);
    }
    values
}

/// The compiler does not find the instruction for this by itself.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn lanes_where(test: impl Fn(usize) -> bool) -> Mask {
    use std::arch::x86_64::{_mm_loadu_si128, _mm_movemask_epi8};
    let bytes = per_lane(|lane| -i8::from(test(lane)));
    // SAFETY: every x86-64 processor has SSE2, and both halves are 16 bytes long.
    let signs = |half: &[i8]| unsafe { _mm_movemask_epi8(_mm_loadu_si128(half.as_ptr().cast())) };
    (signs(&bytes[..16]) | signs(&bytes[16..]) << 16) as Mask
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
pub fn lanes_where(test: impl Fn(usize) -> bool) -> Mask {
    (0..WARP).fold(0, |mask, lane| mask | Mask::from(test(lane)) << lane)
}

#[inline(always)]
pub fn contains(mask: Mask, lane: usize) -> bool {
    mask & (1 << lane) != 0
}

/// The lowest lane of a mask that is not empty.
#[inline(always)]
pub fn first(mask: Mask) -> usize {
    mask.trailing_zeros() as usize % WARP
}

#[inline(always)]
pub fn each(mut mask: Mask) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| first(mask));
        mask &= mask.wrapping_sub(1);
        lane
    })
}

/// Overwrites the lanes in `mask` and keeps the others.
#[inline(always)]
pub fn assign<T: Copy + Default>(target: &mut Lanes<T>, mask: Mask, values: Lanes<T>) {
    *target = if mask == Mask::MAX {
        values
    } else {
        let old = *target;
        per_lane(|lane| {
            std::hint::select_unpredictable(contains(mask, lane), values[lane], old[lane])
        })
    };
}
