//! The names in scope in a kernel, and the storage given to them.

use crate::error::{Result, ensure, error};
use crate::machine::kernel::{Frame, Special};
use crate::machine::{Bank, MAX_SHARED_VARIABLES, Predicate, Register, shared_address};
use crate::ptx::{Module, Operand, Space, Type, Variable};
use std::collections::HashMap;
use std::ops::Range;

#[derive(Clone, Copy)]
pub enum Symbol {
    Register(Register),
    Variable { space: Space, address: u64 },
}

pub struct Symbols<'a> {
    module: &'a Module,
    globals: &'a HashMap<String, u64>,
    /// The outermost has the parameters, and the special registers and module variables used so
    /// far.
    scopes: Vec<HashMap<String, Symbol>>,
    constants: HashMap<(Bank, u64), Register>,
    pub argument_size: usize,
    pub branch_targets: Vec<&'a str>,
    pub frame: Frame,
}

fn special(name: &str) -> Option<Special> {
    if let Some((vector, axis)) = name.split_once('.') {
        let axis = ["x", "y", "z"].iter().position(|&it| it == axis)?;
        return match vector {
            "%tid" => Some(Special::Thread(axis)),
            "%ntid" => Some(Special::BlockSize(axis)),
            "%ctaid" => Some(Special::Block(axis)),
            "%nctaid" => Some(Special::GridSize(axis)),
            _ => None,
        };
    }
    Some(match name {
        "%warpid" => Special::Warp,
        "%dynamic_smem_size" => Special::DynamicShared,
        "WARP_SZ" => Special::OfLane(|_| 32),
        "%laneid" => Special::OfLane(|lane| lane),
        "%lanemask_eq" => Special::OfLane(|lane| 1 << lane),
        "%lanemask_lt" => Special::OfLane(|lane| !(!0 << lane)),
        "%lanemask_le" => Special::OfLane(|lane| !(!1 << lane)),
        "%lanemask_ge" => Special::OfLane(|lane| !0 << lane),
        "%lanemask_gt" => Special::OfLane(|lane| !1 << lane),
        _ => return None,
    })
}

impl<'a> Symbols<'a> {
    pub fn new(module: &'a Module, globals: &'a HashMap<String, u64>) -> Self {
        Self {
            module,
            globals,
            scopes: vec![HashMap::new()],
            constants: HashMap::new(),
            argument_size: 0,
            branch_targets: Vec::new(),
            frame: Frame::default(),
        }
    }

    pub fn open_scope(&mut self) {
        self.scopes.push(HashMap::new());
    }

    pub fn close_scope(&mut self) {
        self.scopes.pop();
    }

    fn define(&mut self, name: String, symbol: Symbol) {
        self.scopes.last_mut().expect("the outermost scope stays open").insert(name, symbol);
    }

    pub fn fresh(&mut self, bank: Bank) -> Register {
        let count = &mut self.frame.registers[bank as usize];
        *count += 1;
        Register { bank, index: *count - 1 }
    }

    pub fn constant(&mut self, bank: Bank, bits: u64) -> Register {
        self.constants.get(&(bank, bits)).copied().unwrap_or_else(|| {
            let register = self.fresh(bank);
            self.constants.insert((bank, bits), register);
            self.frame.constants.push((register, bits));
            register
        })
    }

    pub fn always(&mut self) -> Predicate {
        Predicate { index: self.constant(Bank::Predicate, u64::MAX).index, flip: 0 }
    }

    pub fn declare_register(&mut self, name: String, ty: Type) {
        let register = self.fresh(Bank::of(ty));
        self.define(name, Symbol::Register(register));
    }

    pub fn declare_parameter(&mut self, parameter: &Variable) -> Range<usize> {
        let start = self.argument_size.next_multiple_of(parameter.alignment);
        self.argument_size = start + parameter.size.unwrap_or(0);
        let symbol = Symbol::Variable { space: Space::Param, address: start as u64 };
        self.define(parameter.name.clone(), symbol);
        start..self.argument_size
    }

    pub fn declare_variable(&mut self, variable: &Variable) -> Result {
        let symbol = self.place(variable)?;
        self.define(variable.name.clone(), symbol);
        Ok(())
    }

    fn place(&mut self, variable: &Variable) -> Result<Symbol> {
        let address = match (variable.space, variable.size) {
            (Space::Shared, None) => shared_address(0),
            (Space::Shared, Some(size)) => {
                self.frame.shared.push(size);
                let count = self.frame.shared.len();
                ensure!(count <= MAX_SHARED_VARIABLES, InvalidPtx, "too many shared variables");
                shared_address(count)
            }
            (Space::Local, size) => {
                let start = self.frame.local.next_multiple_of(variable.alignment);
                self.frame.local = start + size.unwrap_or(0);
                start as u64
            }
            _ => self.globals[&variable.name],
        };
        Ok(Symbol::Variable { space: variable.space, address })
    }

    pub fn lookup(&mut self, name: &str) -> Result<Symbol> {
        if let Some(&symbol) = self.scopes.iter().rev().find_map(|scope| scope.get(name)) {
            return Ok(symbol);
        }
        // Placing these on first use charges a kernel only for the shared variables that it names.
        let symbol = if let Some(special) = special(name) {
            let register = self.fresh(Bank::Narrow);
            self.frame.specials.push((register, special));
            Symbol::Register(register)
        } else {
            let variable = self.module.variables.iter().find(|variable| variable.name == name);
            self.place(variable.ok_or_else(|| error!(InvalidPtx, "unknown name {name}"))?)?
        };
        self.scopes[0].insert(name.to_owned(), symbol);
        Ok(symbol)
    }

    /// The register that holds an operand. It may be wider than the type.
    pub fn loose_source(&mut self, operand: &Operand, ty: Type) -> Result<Register> {
        if let Operand::Literal(literal) = operand {
            Ok(self.constant(Bank::of(ty), literal.bits(ty)?))
        } else if let Operand::Name(name) = operand
            && let Symbol::Variable { space, address } = self.lookup(name)?
        {
            let fits = ty.bits == 64 || (ty.bits == 32 && space != Space::Global);
            ensure!(fits, InvalidPtx, "the address of {name} does not fit the type");
            Ok(self.constant(Bank::of(ty), address))
        } else {
            self.loose_target(operand, ty)
        }
    }

    /// The register that receives a result. It may be wider than the type.
    pub fn loose_target(&mut self, operand: &Operand, ty: Type) -> Result<Register> {
        let symbol = match operand {
            Operand::Name("_") => return Ok(self.fresh(Bank::of(ty))),
            Operand::Name(name) => Some(self.lookup(name)?),
            _ => None,
        };
        let Some(Symbol::Register(register)) = symbol else {
            return Err(error!(InvalidPtx, "expected a register"));
        };
        let banks = (register.bank, Bank::of(ty));
        let fits = banks.0 == banks.1 || banks == (Bank::Wide, Bank::Narrow);
        ensure!(fits, InvalidPtx, "a register does not fit the type");
        Ok(register)
    }

    pub fn source(&mut self, operand: &Operand, ty: Type) -> Result<Register> {
        exact(self.loose_source(operand, ty)?, ty)
    }

    pub fn target(&mut self, operand: &Operand, ty: Type) -> Result<Register> {
        exact(self.loose_target(operand, ty)?, ty)
    }

    pub fn predicate(&mut self, operand: &Operand) -> Result<Predicate> {
        let (register, flip) = match operand {
            Operand::Not(name) => (self.source(&Operand::Name(name), Type::PREDICATE)?, !0),
            _ => (self.source(operand, Type::PREDICATE)?, 0),
        };
        Ok(Predicate { index: register.index, flip })
    }
}

fn exact(register: Register, ty: Type) -> Result<Register> {
    ensure!(register.bank == Bank::of(ty), InvalidPtx, "a register is wider than the type");
    Ok(register)
}
