//! A kernel in the form that the interpreter runs.

use super::{Predicate, Register, Registers};
use crate::lanes::Mask;
use crate::memory::Access;
use crate::ptx::{Space, Type};
use std::ops::Range;

pub struct Kernel {
    pub name: String,
    /// Where each parameter lies in the argument buffer.
    pub parameters: Vec<Range<usize>>,
    pub max_threads: Option<u64>,
    pub required_block: Option<[u32; 3]>,
    pub frame: Frame,
    pub code: Vec<Instruction>,
    /// The PTX line number and text of each instruction.
    pub source: Vec<(u32, String)>,
}

impl Kernel {
    pub fn argument_size(&self) -> usize {
        self.parameters.last().map_or(0, |parameter| parameter.end)
    }

    pub fn static_shared(&self) -> usize {
        self.frame.shared.iter().sum()
    }

    pub fn place(&self, pc: usize) -> String {
        let (line, text) = &self.source[pc];
        format!("PTX line {line} `{text}`")
    }
}

/// The storage that a kernel needs.
#[derive(Default)]
pub struct Frame {
    /// The number of registers in each [`Bank`](super::Bank).
    pub registers: [u32; 3],
    /// Literals get registers too, so that instructions have one kind of operand.
    pub constants: Vec<(Register, u64)>,
    pub specials: Vec<(Register, Special)>,
    /// The sizes of the static shared variables.
    pub shared: Vec<usize>,
    /// Bytes of local memory a thread.
    pub local: usize,
}

/// A read-only register. The index is the axis.
#[derive(Clone, Copy)]
pub enum Special {
    Thread(usize),
    BlockSize(usize),
    Block(usize),
    GridSize(usize),
    Warp,
    DynamicShared,
    OfLane(fn(u32) -> u32),
}

pub struct Instruction {
    pub guard: Predicate,
    /// Of the lanes that can run, those at the lowest rank go first. No two ranks are equal.
    pub rank: u32,
    pub operation: Operation,
}

pub type Compute = Box<dyn Fn(&mut Registers, Mask) + Send + Sync>;

pub enum Operation {
    /// Anything that involves registers alone.
    Compute(Compute),
    /// A load from a parameter by name, which the decoder has checked.
    Argument {
        offset: usize,
        ty: Type,
        targets: Box<[Register]>,
    },
    Memory(Box<Transfer>),
    Collective(Box<Collective>),
    Barrier(Box<Barrier>),
    Branch(usize),
    Exit,
    Trap,
}

/// The new value, from the old one and the instruction's two operands.
pub type Update = Box<dyn Fn(u64, u64, u64) -> u64 + Send + Sync>;

/// A load, store or atomic.
pub struct Transfer {
    pub access: Access,
    pub space: Space,
    pub base: Register,
    pub offset: u64,
    pub ty: Type,
    /// What is loaded or stored: a register for each element of the vector.
    pub data: Vec<Register>,
    /// For an atomic, which loads `data` and then applies this.
    pub update: Option<(Update, [Register; 2])>,
}

impl Transfer {
    /// Bytes a lane.
    pub fn size(&self) -> usize {
        self.ty.bytes() * self.data.len()
    }
}

/// An instruction at which lanes wait for the others in their member mask.
pub struct Collective {
    pub exchange: Exchange,
    pub members: Register,
}

pub enum Exchange {
    /// `bar.warp.sync`, the only one that orders memory.
    Barrier,
    Shuffle {
        mode: Shuffle,
        target: Register,
        in_range: Option<Register>,
        source: Register,
        lane: Register,
        clamp: Register,
    },
    Vote {
        mode: Vote,
        target: Register,
        source: Predicate,
    },
    Reduce {
        mode: Reduce,
        ty: Type,
        target: Register,
        source: Register,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shuffle {
    Up,
    Down,
    Butterfly,
    Index,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Vote {
    All,
    Any,
    Uniform,
    Ballot,
    Count,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reduce {
    Add,
    Min,
    Max,
    And,
    Or,
    Xor,
}

impl Reduce {
    pub const NAMES: [(&str, Self); 6] = [
        ("add", Self::Add),
        ("min", Self::Min),
        ("max", Self::Max),
        ("and", Self::And),
        ("or", Self::Or),
        ("xor", Self::Xor),
    ];
}

/// A barrier for the whole block.
pub struct Barrier {
    pub number: u64,
    /// Whether all threads must arrive at this very instruction, as for `__syncthreads`.
    pub aligned: bool,
    /// For `bar.red`: the reduction, its target and its source.
    pub vote: Option<(Vote, Register, Predicate)>,
}
