//! The registers of a warp: a row of 32 lanes for each register of the PTX.

use super::kernel::Frame;
use crate::lanes::{Lanes, Mask, WARP, assign, each, per_lane};
use crate::ptx::{Class, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bank {
    Predicate,
    /// Up to 32 bits. Bits above a register's own width are arbitrary.
    Narrow,
    Wide,
}

impl Bank {
    pub fn of(ty: Type) -> Self {
        match ty.bits {
            1 => Self::Predicate,
            64 => Self::Wide,
            _ => Self::Narrow,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Register {
    pub bank: Bank,
    pub index: u32,
}

/// A predicate register, perhaps negated.
#[derive(Clone, Copy, PartialEq)]
pub struct Predicate {
    pub index: u32,
    pub flip: Mask,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Row<T>(Lanes<T>);

#[derive(Default)]
pub struct Registers {
    predicates: Vec<Mask>,
    narrow: Vec<Row<u32>>,
    wide: Vec<Row<u64>>,
}

impl Registers {
    /// Makes room for a kernel and loads its constants. Other registers keep what they held.
    pub fn prepare(&mut self, frame: &Frame) {
        let count = |bank: Bank, now: usize| now.max(frame.registers[bank as usize] as usize);
        self.predicates.resize(count(Bank::Predicate, self.predicates.len()), 0);
        self.narrow.resize(count(Bank::Narrow, self.narrow.len()), Row::default());
        self.wide.resize(count(Bank::Wide, self.wide.len()), Row::default());
        for &(register, bits) in &frame.constants {
            match register.bank {
                Bank::Predicate => self.set_predicate(register, Mask::MAX, bits as Mask),
                _ => self.set_bits(register, Mask::MAX, [bits; WARP]),
            }
        }
    }

    #[inline(always)]
    pub fn test(&self, predicate: Predicate) -> Mask {
        self.predicates[predicate.index as usize] ^ predicate.flip
    }

    #[inline(always)]
    pub fn set_predicate(&mut self, register: Register, mask: Mask, value: Mask) {
        let old = &mut self.predicates[register.index as usize];
        *old = *old & !mask | value & mask;
    }

    #[inline(always)]
    pub fn get<T: Value>(&self, register: Register) -> Lanes<T> {
        let index = register.index as usize;
        if T::TYPE.bits == 64 {
            let row = &self.wide[index].0;
            per_lane(|lane| T::from_raw(row[lane]))
        } else {
            let row = &self.narrow[index].0;
            per_lane(|lane| T::from_raw(row[lane].into()))
        }
    }

    #[inline(always)]
    pub fn set<T: Value>(&mut self, register: Register, mask: Mask, values: Lanes<T>) {
        let index = register.index as usize;
        if T::TYPE.bits == 64 {
            assign(&mut self.wide[index].0, mask, per_lane(|lane| values[lane].raw()));
        } else {
            assign(&mut self.narrow[index].0, mask, per_lane(|lane| values[lane].raw() as u32));
        }
    }

    /// For loads, stores and conversions, whose registers may be wider than their type.
    #[inline(always)]
    pub fn bits(&self, register: Register) -> Lanes<u64> {
        if register.bank == Bank::Wide {
            return self.get(register);
        }
        let values = self.get::<u32>(register);
        per_lane(|lane| values[lane].into())
    }

    /// Asks for the values of the lanes in `mask` alone.
    #[inline(always)]
    pub fn gather(&mut self, register: Register, mask: Mask, value: impl Fn(usize) -> u64) {
        #[inline(always)]
        fn fill<T>(row: &mut Row<T>, mask: Mask, value: impl Fn(usize) -> T) {
            match mask {
                Mask::MAX => (0..WARP).for_each(|lane| row.0[lane] = value(lane)),
                _ => each(mask).for_each(|lane| row.0[lane] = value(lane)),
            }
        }
        match register.bank {
            Bank::Wide => fill(&mut self.wide[register.index as usize], mask, value),
            _ => fill(&mut self.narrow[register.index as usize], mask, |lane| value(lane) as u32),
        }
    }

    #[inline(always)]
    pub fn set_bits(&mut self, register: Register, mask: Mask, values: Lanes<u64>) {
        match register.bank {
            Bank::Wide => self.set(register, mask, values),
            _ => self.set(register, mask, per_lane(|lane| values[lane] as u32)),
        }
    }
}

/// A Rust type that stands for a PTX type.
pub trait Value: Copy + Default + PartialOrd + Send + Sync + 'static {
    const TYPE: Type;
    fn from_raw(bits: u64) -> Self;
    fn raw(self) -> u64;
}

macro_rules! values {
    ($($rust:ty: $class:ident, $bits:ty;)*) => {$(
        impl Value for $rust {
            const TYPE: Type = Type { class: Class::$class, bits: <$bits>::BITS };

            #[inline(always)]
            fn from_raw(bits: u64) -> Self {
                Self::from_ne_bytes((bits as $bits).to_ne_bytes())
            }

            #[inline(always)]
            fn raw(self) -> u64 {
                <$bits>::from_ne_bytes(self.to_ne_bytes()).into()
            }
        }
    )*};
}

values! {
    u16: Bits, u16;
    u32: Bits, u32;
    u64: Bits, u64;
    i16: Signed, u16;
    i32: Signed, u32;
    i64: Signed, u64;
    f32: Float, u32;
    f64: Float, u64;
}
