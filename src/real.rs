//! The two precisions, with their SIMD operations.

use std::borrow::Cow;
use std::fmt::Debug;
use std::ops::{Add, AddAssign, Mul, Range, Sub};
use std::sync::Arc;

use bytemuck::Pod;
use pulp::{Arch, Simd};

use crate::matrix::{Remote, Repeats, Tiles};
use crate::memory::or_unwind;
use crate::{Precision, parallel};

/// An array in either precision. Clones share it.
#[derive(Clone, Debug)]
pub enum Values {
    /// In `f32`.
    Single(Arc<Vec<f32>>),
    /// In `f64`.
    Double(Arc<Vec<f64>>),
    /// With one copy of blocks that are equal.
    Repeated(Arc<Repeats>),
    /// Without the zeros of face blocks.
    Tiled(Arc<Tiles>),
    /// On a device.
    Remote(Arc<dyn Remote>),
}

impl Values {
    /// The values on the host, if they are there.
    #[inline]
    pub fn at_hand(&self) -> Option<&Self> {
        match self {
            Self::Remote(remote) => remote.at_hand(),
            _ => Some(self),
        }
    }

    /// Some of them in `f64`, borrowed if they are in that precision.
    #[inline]
    pub fn get(&self, range: Range<usize>) -> Cow<'_, [f64]> {
        match self {
            Self::Single(values) => values[range].iter().map(|&value| f64::from(value)).collect(),
            Self::Double(values) => Cow::Borrowed(&values[range]),
            Self::Tiled(tiles) => tiles.expanded().get(range),
            Self::Repeated(repeats) => repeats.expanded().get(range),
            Self::Remote(remote) => or_unwind(remote.values()).get(range),
        }
    }
}

/// `f32` or `f64`.
pub trait Real:
    Pod
    + Debug
    + Send
    + Sync
    + PartialEq
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + AddAssign
{
    /// Zero.
    const ZERO: Self;

    /// Which of the two it is.
    const PRECISION: Precision;

    /// One SIMD register of this type.
    type Lanes<S: Simd>: Pod;

    /// Rounds to this precision.
    fn from_f64(value: f64) -> Self;

    /// Widens, exactly.
    fn to_f64(self) -> f64;

    /// The values in this precision, shared and not copied where they are in it already.
    fn share(values: &Values) -> Arc<Vec<Self>>;

    /// The values, with their precision.
    fn wrap(values: Vec<Self>) -> Values;

    /// `value` in every lane.
    fn splat<S: Simd>(simd: S, value: Self) -> Self::Lanes<S>;

    /// `a * b + c` in every lane, fused where the processor can.
    fn multiply_add<S: Simd>(
        simd: S,
        a: Self::Lanes<S>,
        b: Self::Lanes<S>,
        c: Self::Lanes<S>,
    ) -> Self::Lanes<S>;

    /// The number of lanes in a register.
    #[inline(always)]
    fn lanes<S: Simd>() -> usize {
        size_of::<Self::Lanes<S>>() / size_of::<Self>()
    }

    /// The first `N` registers' worth of `values`.
    #[inline(always)]
    fn load<S: Simd, const N: usize>(values: &[Self]) -> [Self::Lanes<S>; N] {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..N * Self::lanes::<S>()]))
    }
}

macro_rules! impl_real {
    ($type:ty, $lanes:ident, $splat:ident, $multiply_add:ident, $same:ident, $other:ident) => {
        impl Real for $type {
            const ZERO: Self = 0.0;
            const PRECISION: Precision =
                if size_of::<$type>() == 4 { Precision::F32 } else { Precision::F64 };
            type Lanes<S: Simd> = S::$lanes;

            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as $type
            }

            #[inline(always)]
            fn to_f64(self) -> f64 {
                self.into()
            }

            fn share(values: &Values) -> Arc<Vec<Self>> {
                match values {
                    Values::$same(same) => same.clone(),
                    Values::Tiled(tiles) => Self::share(tiles.expanded()),
                    Values::Repeated(repeats) => Self::share(repeats.expanded()),
                    Values::Remote(remote) => Self::share(or_unwind(remote.values())),
                    Values::$other(other) => {
                        Arc::new(parallel::tabulate(other.len(), |at| other[at] as $type))
                    }
                }
            }

            fn wrap(values: Vec<Self>) -> Values {
                Values::$same(Arc::new(values))
            }

            #[inline(always)]
            fn splat<S: Simd>(simd: S, value: Self) -> S::$lanes {
                simd.$splat(value)
            }

            #[inline(always)]
            fn multiply_add<S: Simd>(
                simd: S,
                a: S::$lanes,
                b: S::$lanes,
                c: S::$lanes,
            ) -> S::$lanes {
                simd.$multiply_add(a, b, c)
            }
        }
    };
}

impl_real!(f64, f64s, splat_f64s, mul_add_e_f64s, Double, Single);
impl_real!(f32, f32s, splat_f32s, mul_add_e_f32s, Single, Double);

/// The power of two at or below `size`, within 2^±1000. Dividing a vector by that of its largest
/// entry rounds nothing, and keeps squares and `f32` copies within their range.
pub fn magnitude(size: f64) -> f64 {
    f64::from_bits((size.abs().to_bits() >> 52).clamp(23, 2023) << 52)
}

/// Runs a closure, which must be marked `#[inline(always)]`, compiled for the instructions of `arch`.
/// Without this bound it would be reached through a shim that is compiled for the baseline.
#[inline(always)]
pub fn vectorised<R>(arch: Arch, work: impl FnOnce() -> R) -> R {
    arch.dispatch(work)
}

/// The same for instructions that are known already.
#[inline(always)]
pub fn vectorised_for<R>(simd: impl Simd, work: impl FnOnce() -> R) -> R {
    simd.vectorize(work)
}

/// Asks for `count` entries from `first` on to be brought into the cache. They need not exist.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
pub fn prefetch<T>(first: *const T, count: usize) {
    const CACHE_LINE: usize = 64;
    for line in 0..(count * size_of::<T>()).div_ceil(CACHE_LINE) {
        let address = first.cast::<i8>().wrapping_add(line * CACHE_LINE);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is a hint, and never faults whatever the address.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address);
        }
    }
}
