//! Turns the text of a kernel into instructions whose operands and meaning are settled.

mod bits;
mod compare;
mod control;
mod convert;
mod float;
mod integer;
mod order;
mod statement;
mod symbols;
mod transfer;

use crate::error::{Result, ensure, error};
use crate::machine::kernel::{Instruction, Kernel, Operation};
use crate::ptx::{Class, Entry, Lexer, Module, Operand, Space, Type, Variable};
use statement::Statement;
use std::collections::HashMap;
use symbols::Symbols;

/// `globals` has the address of each of the module's global variables.
pub fn decode(module: &Module, entry: &Entry, globals: &HashMap<String, u64>) -> Result<Kernel> {
    let mut body = Body {
        text: &module.text,
        lexer: module.body(entry),
        symbols: Symbols::new(module, globals),
        labels: HashMap::new(),
        code: Vec::new(),
        source: Vec::new(),
    };
    let parameters = entry.parameters.iter().map(|it| body.symbols.declare_parameter(it)).collect();
    body.parse().map_err(|error| error.at(format_args!("kernel {}", entry.name)))?;
    Ok(Kernel {
        name: entry.name.clone(),
        parameters,
        max_threads: entry.max_threads,
        required_block: entry.required_block,
        frame: body.symbols.frame,
        code: body.code,
        source: body.source,
    })
}

struct Body<'a> {
    text: &'a str,
    lexer: Lexer<'a>,
    symbols: Symbols<'a>,
    labels: HashMap<&'a str, usize>,
    /// Until `link`, a branch holds an index into `symbols.branch_targets`.
    code: Vec<Instruction>,
    source: Vec<(u32, String)>,
}

impl Body<'_> {
    fn parse(&mut self) -> Result {
        let mut depth = 0;
        loop {
            let (line, start) = (self.lexer.line(), self.lexer.offset());
            let rest = &self.text[start..];
            let text = || {
                let statement = &rest[..rest.find([';', '\n']).unwrap_or(rest.len())];
                statement.split_whitespace().collect::<Vec<_>>().join(" ")
            };
            if self.lexer.accept("{") {
                depth += 1;
                self.symbols.open_scope();
            } else if self.lexer.accept("}") {
                depth -= 1;
                self.symbols.close_scope();
            } else {
                self.statement()
                    .map_err(|error| error.at(format_args!("PTX line {line} `{}`", text())))?;
            }
            if depth == 0 {
                // Running off the end of a kernel is a return.
                let guard = self.symbols.always();
                self.code.push(Instruction { guard, rank: 0, operation: Operation::Exit });
            }
            self.source.resize_with(self.code.len(), || (line, text()));
            if depth == 0 {
                return self.link();
            }
        }
    }

    fn statement(&mut self) -> Result {
        let lexer = &mut self.lexer;
        if lexer.accept(".reg") {
            let ty = lexer.parse("a type", |token| Type::parse(token.strip_prefix('.')?))?;
            let names = lexer.list(";", |lexer| {
                let name = lexer.name()?;
                if !lexer.accept("<") {
                    return Ok(vec![name.to_owned()]);
                }
                let count = lexer.count()?;
                lexer.expect(">")?;
                Ok((0..count).map(|index| format!("{name}{index}")).collect())
            })?;
            names.into_iter().flatten().for_each(|name| self.symbols.declare_register(name, ty));
            Ok(())
        } else if matches!(lexer.peek(), ".shared" | ".local") {
            let space = if lexer.advance() == ".shared" { Space::Shared } else { Space::Local };
            self.symbols.declare_variable(&Variable::parse(lexer, space)?)?;
            lexer.expect(";")
        } else if lexer.accept(".pragma") {
            lexer.skip_statement()
        } else {
            self.instruction_or_label()
        }
    }

    fn instruction_or_label(&mut self) -> Result {
        let guard = match self.lexer.accept("@") {
            true => self.symbols.predicate(&Operand::parse(&mut self.lexer)?)?,
            false => self.symbols.always(),
        };
        let word = self.lexer.name()?;
        if self.lexer.accept(":") {
            let earlier = self.labels.insert(word, self.code.len());
            ensure!(earlier.is_none(), InvalidPtx, "the label is defined twice");
            return Ok(());
        }
        let operands = self.lexer.list(";", Operand::parse)?;
        let mut statement = Statement::new(word, operands, &mut self.symbols);
        let operation = operation(&mut statement)?;
        statement.finish()?;
        self.code.push(Instruction { guard, rank: 0, operation });
        Ok(())
    }

    fn link(&mut self) -> Result {
        let always = self.symbols.always();
        let mut successors = Vec::new();
        for (pc, instruction) in self.code.iter_mut().enumerate() {
            let mut next = Vec::new();
            if let Operation::Branch(target) = &mut instruction.operation {
                let label = self.symbols.branch_targets[*target];
                *target = *self
                    .labels
                    .get(label)
                    .ok_or_else(|| error!(InvalidPtx, "no label {label}"))?;
                next.push(*target);
            }
            let leaves = matches!(
                instruction.operation,
                Operation::Branch(_) | Operation::Exit | Operation::Trap
            );
            if !leaves || instruction.guard != always {
                next.push(pc + 1);
            }
            successors.push(next);
        }
        for (rank, pc) in order::by_flow(&successors).into_iter().enumerate() {
            self.code[pc].rank = rank as u32;
        }
        Ok(())
    }
}

fn operation(s: &mut Statement) -> Result<Operation> {
    let compute = match s.opcode {
        "ld" | "st" => return transfer::load_or_store(s),
        "atom" | "red" => return transfer::atomic(s),
        "bra" | "ret" | "exit" | "trap" => return control::flow(s),
        "bar" | "barrier" => return control::barrier(s),
        "shfl" | "vote" | "redux" => return control::collective(s),
        "activemask" | "membar" | "fence" => control::unsynchronised(s),
        "prefetch" | "nanosleep" => transfer::hint(s),
        "mov" => convert::mov(s),
        "cvt" => convert::cvt(s),
        "cvta" => convert::cvta(s),
        "setp" => compare::setp(s),
        "selp" => compare::selp(s),
        "and" | "or" | "xor" | "not" => bits::logic(s),
        "shl" | "shr" | "shf" => bits::shift(s),
        "popc" | "clz" | "brev" | "bfind" | "bfe" | "bfi" | "prmt" | "lop3" => bits::field(s),
        "add" | "sub" | "mul" | "mad" | "fma" | "div" | "rem" | "min" | "max" | "abs" | "neg"
        | "rcp" | "sqrt" | "rsqrt" | "ex2" | "lg2" | "sin" | "cos" | "copysign" | "testp" => {
            match s.ty()? {
                Type { class: Class::Float, bits: 32 } => float::arithmetic::<f32>(s),
                Type { class: Class::Float, .. } => float::arithmetic::<f64>(s),
                ty => integer::arithmetic(s, ty),
            }
        }
        _ => Err(s.unknown()),
    };
    compute.map(Operation::Compute)
}
