//! One instruction being decoded. A decoder takes the modifiers and operands that it understands,
//! and whatever it leaves is an error, so nothing is ever ignored by accident.

use super::symbols::Symbols;
use crate::error::{Error, Result, ensure, error};
use crate::lanes::{lanes_where, per_lane};
use crate::machine::kernel::Compute;
use crate::machine::{Predicate, Register, Value};
use crate::ptx::{Literal, Operand, Space, Type};

/// Evaluates an expression with `$T` as the Rust type for an integer type of 16 bits or more.
macro_rules! with_integer {
    ($statement:expr, $ty:expr, $T:ident => $body:expr) => {
        with_integer!(@cases $statement, $ty, $T, $body;
            (Unsigned | Bits, 16) => u16, (Unsigned | Bits, 32) => u32,
            (Unsigned | Bits, 64) => u64, (Signed, 16) => i16, (Signed, 32) => i32,
            (Signed, 64) => i64)
    };
    (@cases $statement:expr, $ty:expr, $T:ident, $body:expr; $($case:pat => $rust:ty),*) => {{
        use $crate::ptx::Class::{Bits, Signed, Unsigned};
        match ($ty.class, $ty.bits) {
            $($case => {
                type $T = $rust;
                $body
            })*
            _ => Err($statement.unknown()),
        }
    }};
}
pub(super) use with_integer;

pub struct Statement<'s, 'a> {
    word: &'a str,
    pub opcode: &'a str,
    modifiers: Vec<&'a str>,
    operands: std::vec::IntoIter<Operand<'a>>,
    pub symbols: &'s mut Symbols<'a>,
}

impl<'s, 'a> Statement<'s, 'a> {
    pub fn new(word: &'a str, operands: Vec<Operand<'a>>, symbols: &'s mut Symbols<'a>) -> Self {
        let mut parts = word.split('.');
        let opcode = parts.next().unwrap_or_default();
        Self { word, opcode, modifiers: parts.collect(), operands: operands.into_iter(), symbols }
    }

    pub fn unknown(&self) -> Error {
        error!(InvalidPtx, "unknown instruction {}", self.word)
    }

    pub fn finish(self) -> Result {
        ensure!(self.modifiers.is_empty(), InvalidPtx, "unknown modifier .{}", self.modifiers[0]);
        ensure!(self.operands.len() == 0, InvalidPtx, "too many operands");
        Ok(())
    }

    /// Looks for a modifier without taking it.
    pub fn has(&self, name: &str) -> bool {
        self.modifiers.contains(&name)
    }

    /// Takes the first modifier that `parse` makes sense of.
    pub fn modifier<T>(&mut self, parse: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        let mut modifiers = self.modifiers.iter().enumerate();
        let (index, value) = modifiers.find_map(|(index, it)| Some((index, parse(it)?)))?;
        self.modifiers.remove(index);
        Some(value)
    }

    pub fn one_of(&mut self, names: &[&str]) -> Option<&'a str> {
        self.modifier(|modifier| names.contains(&modifier).then_some(modifier))
    }

    pub fn flag(&mut self, name: &str) -> bool {
        self.one_of(&[name]).is_some()
    }

    /// The value that goes with whichever of the modifiers is present.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        let find = |modifier| choices.iter().find(|choice| choice.0 == modifier).map(|it| it.1);
        self.modifier(find).ok_or_else(|| self.unknown())
    }

    pub fn require(&mut self, name: &str) -> Result {
        self.choice(&[(name, ())])
    }

    pub fn ty(&mut self) -> Result<Type> {
        self.modifier(Type::parse).ok_or_else(|| self.unknown())
    }

    pub fn space(&mut self) -> Space {
        match self.one_of(&["global", "const", "shared", "shared::cta", "local", "param"]) {
            Some("global" | "const") => Space::Global,
            Some("local") => Space::Local,
            Some("param") => Space::Param,
            Some(_) => Space::Shared,
            None => Space::Generic,
        }
    }

    pub fn upcoming(&self) -> &[Operand<'a>] {
        self.operands.as_slice()
    }

    pub fn operand(&mut self) -> Result<Operand<'a>> {
        self.operands.next().ok_or_else(|| error!(InvalidPtx, "too few operands"))
    }

    pub fn immediate(&mut self) -> Result<u64> {
        match self.operand()? {
            Operand::Literal(Literal::Integer(value)) => Ok(value),
            _ => Err(error!(InvalidPtx, "expected an integer literal")),
        }
    }

    pub fn source(&mut self, ty: Type) -> Result<Register> {
        let operand = self.operand()?;
        self.symbols.source(&operand, ty)
    }

    pub fn target(&mut self, ty: Type) -> Result<Register> {
        let operand = self.operand()?;
        self.symbols.target(&operand, ty)
    }

    /// `d` or `d|p`
    pub fn targets(&mut self, ty: Type) -> Result<(Register, Option<Register>)> {
        match self.operand()? {
            Operand::Pair(d, p) => Ok((
                self.symbols.target(&Operand::Name(d), ty)?,
                Some(self.symbols.target(&Operand::Name(p), Type::PREDICATE)?),
            )),
            operand => Ok((self.symbols.target(&operand, ty)?, None)),
        }
    }

    pub fn predicate(&mut self) -> Result<Predicate> {
        let operand = self.operand()?;
        self.symbols.predicate(&operand)
    }

    pub fn unary<A: Value, D: Value>(
        &mut self,
        f: impl Fn(A) -> D + Send + Sync + 'static,
    ) -> Result<Compute> {
        let (d, a) = (self.target(D::TYPE)?, self.source(A::TYPE)?);
        Ok(Box::new(move |registers, mask| {
            let a = registers.get(a);
            registers.set(d, mask, per_lane(|lane| f(a[lane])));
        }))
    }

    pub fn binary<A: Value, B: Value, D: Value>(
        &mut self,
        f: impl Fn(A, B) -> D + Send + Sync + 'static,
    ) -> Result<Compute> {
        let (d, a, b) = (self.target(D::TYPE)?, self.source(A::TYPE)?, self.source(B::TYPE)?);
        Ok(Box::new(move |registers, mask| {
            let (a, b) = (registers.get(a), registers.get(b));
            registers.set(d, mask, per_lane(|lane| f(a[lane], b[lane])));
        }))
    }

    pub fn ternary<A: Value, B: Value, C: Value, D: Value>(
        &mut self,
        f: impl Fn(A, B, C) -> D + Send + Sync + 'static,
    ) -> Result<Compute> {
        let d = self.target(D::TYPE)?;
        let (a, b, c) = (self.source(A::TYPE)?, self.source(B::TYPE)?, self.source(C::TYPE)?);
        Ok(Box::new(move |registers, mask| {
            let (a, b, c) = (registers.get(a), registers.get(b), registers.get(c));
            registers.set(d, mask, per_lane(|lane| f(a[lane], b[lane], c[lane])));
        }))
    }

    /// An instruction that sets a predicate from one value.
    pub fn classify<A: Value>(
        &mut self,
        f: impl Fn(A) -> bool + Send + Sync + 'static,
    ) -> Result<Compute> {
        let (p, a) = (self.target(Type::PREDICATE)?, self.source(A::TYPE)?);
        Ok(Box::new(move |registers, mask| {
            let a = registers.get(a);
            registers.set_predicate(p, mask, lanes_where(|lane| f(a[lane])));
        }))
    }
}
