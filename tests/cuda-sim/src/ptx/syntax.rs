//! Types, literals, operands and variable declarations.

use super::Lexer;
use crate::error::{Result, ensure, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Bits,
    Unsigned,
    Signed,
    Float,
    Predicate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub class: Class,
    pub bits: u32,
}

impl Type {
    pub const PREDICATE: Self = Self { class: Class::Predicate, bits: 1 };

    pub const fn untyped(bits: u32) -> Self {
        Self { class: Class::Bits, bits }
    }

    /// From a name without its dot.
    pub fn parse(name: &str) -> Option<Self> {
        let (class, bits) = match name.split_at_checked(1)? {
            ("p", "red") => return Some(Self::PREDICATE),
            ("b", bits) => (Class::Bits, bits),
            ("u", bits) => (Class::Unsigned, bits),
            ("s", bits) => (Class::Signed, bits),
            ("f", bits @ ("32" | "64")) => (Class::Float, bits),
            _ => return None,
        };
        let bits = bits.parse().ok().filter(|bits| matches!(bits, 8 | 16 | 32 | 64))?;
        Some(Self { class, bits })
    }

    pub fn bytes(self) -> usize {
        self.bits as usize / 8
    }

    /// Widens the low bits of `value` to 64, by sign if the type has one.
    #[inline(always)]
    pub fn extend(self, value: u64) -> u64 {
        let sign = u64::from(self.class == Class::Signed) << (self.bits - 1);
        ((value & (u64::MAX >> (64 - self.bits))) ^ sign).wrapping_sub(sign)
    }
}

/// A state space. Constants live in global memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Generic,
    Global,
    Shared,
    Local,
    Param,
}

#[derive(Clone, Copy, Debug)]
pub enum Literal {
    Integer(u64),
    Single(u32),
    Double(u64),
}

impl Literal {
    fn from_token(token: &str) -> Option<Self> {
        let integer = |digits: &str, radix| {
            u64::from_str_radix(digits.trim_end_matches('U'), radix).ok().map(Self::Integer)
        };
        match token.split_at_checked(2) {
            Some(("0f" | "0F", digits)) => u32::from_str_radix(digits, 16).ok().map(Self::Single),
            Some(("0d" | "0D", digits)) => u64::from_str_radix(digits, 16).ok().map(Self::Double),
            Some(("0x" | "0X", digits)) => integer(digits, 16),
            Some(("0b" | "0B", digits)) => integer(digits, 2),
            _ if token.contains('.') => token.parse().ok().map(f64::to_bits).map(Self::Double),
            _ => integer(token, if token.starts_with('0') { 8 } else { 10 }),
        }
    }

    fn parse(lexer: &mut Lexer) -> Result<Self> {
        let negative = lexer.accept("-");
        Ok(match lexer.parse("a number", Self::from_token)? {
            Self::Integer(value) if negative => Self::Integer(value.wrapping_neg()),
            Self::Single(bits) if negative => Self::Single(bits ^ 1 << 31),
            Self::Double(bits) if negative => Self::Double(bits ^ 1 << 63),
            literal => literal,
        })
    }

    /// The bits of the literal as a value of the given type.
    pub fn bits(self, ty: Type) -> Result<u64> {
        Ok(match (self, ty.class, ty.bits) {
            (Self::Integer(value), Class::Predicate, _) => u64::from(value != 0).wrapping_neg(),
            (Self::Integer(value), Class::Bits | Class::Unsigned | Class::Signed, _) => value,
            (Self::Single(bits), Class::Float | Class::Bits, 32) => bits.into(),
            (Self::Double(bits), Class::Float | Class::Bits, 64) => bits,
            (Self::Single(bits), Class::Float, _) => f64::from(f32::from_bits(bits)).to_bits(),
            (Self::Double(bits), Class::Float, _) => (f64::from_bits(bits) as f32).to_bits().into(),
            _ => return Err(error!(InvalidPtx, "a literal does not have the type required")),
        })
    }
}

#[derive(Clone, Debug)]
pub enum Operand<'a> {
    /// A register, variable or label.
    Name(&'a str),
    /// `!p`
    Not(&'a str),
    /// `d|p`
    Pair(&'a str, &'a str),
    Literal(Literal),
    /// `{a, b}`
    Vector(Vec<Self>),
    /// `[base+offset]`
    Address(Box<Self>, u64),
}

impl<'a> Operand<'a> {
    pub fn parse(lexer: &mut Lexer<'a>) -> Result<Self> {
        if lexer.accept("{") {
            lexer.list("}", Self::scalar).map(Self::Vector)
        } else if lexer.accept("[") {
            let base = Self::scalar(lexer)?;
            let displaced = lexer.accept("+") || lexer.peek() == "-";
            let offset =
                if displaced { Literal::parse(lexer)?.bits(Type::untyped(64))? } else { 0 };
            lexer.expect("]")?;
            Ok(Self::Address(Box::new(base), offset))
        } else {
            Self::scalar(lexer)
        }
    }

    fn scalar(lexer: &mut Lexer<'a>) -> Result<Self> {
        if lexer.accept("!") {
            return lexer.name().map(Self::Not);
        }
        if lexer.peek().starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
            return Literal::parse(lexer).map(Self::Literal);
        }
        let name = lexer.name()?;
        Ok(if lexer.accept("|") { Self::Pair(name, lexer.name()?) } else { Self::Name(name) })
    }
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub space: Space,
    pub alignment: usize,
    /// None for an array without a length, which is how dynamic shared memory is declared.
    pub size: Option<usize>,
    /// The leading bytes of a global variable. The rest are zero.
    pub initial: Vec<u8>,
}

impl Variable {
    /// Parses what follows the state space, short of the closing punctuation.
    pub fn parse(lexer: &mut Lexer, space: Space) -> Result<Self> {
        let alignment = if lexer.accept(".align") { lexer.count()? as usize } else { 1 };
        ensure!(alignment.is_power_of_two(), InvalidPtx, "{alignment} is not an alignment");
        let ty = lexer.parse("a type", |token| Type::parse(token.strip_prefix('.')?))?;
        // These attributes describe what a pointer points to, not the parameter that holds it.
        if lexer.accept(".ptr") {
            lexer.accept(".global");
            lexer.expect(".align")?;
            lexer.count()?;
        }
        let name = lexer.name()?.to_owned();
        let mut size = Some(ty.bytes());
        if lexer.accept("[") {
            let length = lexer.list("]", Lexer::count)?;
            size = length.first().map(|&length| length as usize * ty.bytes());
        }
        let mut initial = Vec::new();
        if lexer.accept("=") {
            let values = match lexer.accept("{") {
                true => lexer.list("}", Literal::parse)?,
                false => vec![Literal::parse(lexer)?],
            };
            for value in values {
                initial.extend(&value.bits(ty)?.to_le_bytes()[..ty.bytes()]);
            }
            ensure!(Some(initial.len()) <= size, InvalidPtx, "{name} has too many initial values");
        }
        Ok(Self { name, space, alignment: alignment.max(ty.bytes()), size, initial })
    }
}
