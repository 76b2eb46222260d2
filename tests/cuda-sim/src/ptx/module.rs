//! The top level of a PTX module. Kernel bodies are left as text until someone asks for them.

use super::{Lexer, Space, Variable};
use crate::error::Result;

pub struct Entry {
    pub name: String,
    pub parameters: Vec<Variable>,
    /// `.maxntid`, which limits only the product of the dimensions.
    pub max_threads: Option<u64>,
    /// `.reqntid`
    pub required_block: Option<[u32; 3]>,
    body_offset: usize,
    body_line: u32,
}

#[derive(Default)]
pub struct Module {
    pub text: String,
    pub version: (u32, u32),
    pub target: u32,
    /// Whether the target is like sm_90a, which no later architecture runs.
    exact_target: bool,
    pub variables: Vec<Variable>,
    pub entries: Vec<Entry>,
}

fn dimensions(lexer: &mut Lexer) -> Result<[u32; 3]> {
    let mut dimensions = [lexer.count()?, 1, 1];
    for dimension in &mut dimensions[1..] {
        if lexer.accept(",") {
            *dimension = lexer.count()?;
        }
    }
    Ok(dimensions)
}

impl Entry {
    fn parse(lexer: &mut Lexer) -> Result<Self> {
        let name = lexer.name()?.to_owned();
        lexer.expect("(")?;
        let parameters = lexer.list(")", |lexer| {
            lexer.expect(".param")?;
            Variable::parse(lexer, Space::Param)
        })?;
        let (mut max_threads, mut required_block) = (None, None);
        while lexer.peek() != "{" {
            if lexer.accept(".maxntid") {
                let extents = dimensions(lexer)?.map(u64::from);
                max_threads = extents.into_iter().reduce(u64::saturating_mul);
            } else if lexer.accept(".reqntid") {
                required_block = Some(dimensions(lexer)?);
            } else if lexer.accept(".minnctapersm") || lexer.accept(".maxnreg") {
                lexer.count()?;
            } else {
                return Err(lexer.unexpected("a kernel's body"));
            }
        }
        let (body_offset, body_line) = (lexer.offset(), lexer.line());
        lexer.skip_statement()?;
        Ok(Self { name, parameters, max_threads, required_block, body_offset, body_line })
    }
}

impl Module {
    pub fn parse(text: String) -> Result<Self> {
        let mut module = Self::default();
        let mut lexer = Lexer::new(&text, 0, 1);
        let outcome = module.header(&mut lexer).and_then(|()| module.declarations(&mut lexer));
        outcome.map_err(|error| error.at(format_args!("PTX line {}", lexer.line())))?;
        Ok(Self { text, ..module })
    }

    fn header(&mut self, lexer: &mut Lexer) -> Result {
        lexer.expect(".version")?;
        self.version = lexer.parse("a version", |token| {
            let (major, minor) = token.split_once('.')?;
            Some((major.parse().ok()?, minor.parse().ok()?))
        })?;
        lexer.expect(".target")?;
        self.exact_target = lexer.peek().ends_with('a');
        self.target = lexer.parse("an architecture", |token| {
            token.strip_prefix("sm_")?.trim_end_matches('a').parse().ok()
        })?;
        lexer.expect(".address_size")?;
        lexer.expect("64")
    }

    fn declarations(&mut self, lexer: &mut Lexer) -> Result {
        while !lexer.peek().is_empty() {
            let space = match lexer.peek() {
                ".global" | ".const" => Some(Space::Global),
                ".shared" => Some(Space::Shared),
                _ => None,
            };
            if let Some(space) = space {
                lexer.advance();
                self.variables.push(Variable::parse(lexer, space)?);
                lexer.expect(";")?;
            } else if lexer.accept(".entry") {
                self.entries.push(Entry::parse(lexer)?);
            } else if matches!(lexer.peek(), ".func" | ".section" | ".pragma") {
                // A kernel that calls a function fails when its `call` is decoded.
                lexer.skip_statement()?;
            } else if !(lexer.accept(".visible")
                || lexer.accept(".extern")
                || lexer.accept(".weak"))
            {
                return Err(lexer.unexpected("a declaration"));
            }
        }
        Ok(())
    }

    pub fn runs_on(&self, arch: u32) -> bool {
        self.target == arch || (self.target < arch && !self.exact_target)
    }

    /// A lexer at the opening brace of a kernel.
    pub fn body(&self, entry: &Entry) -> Lexer<'_> {
        Lexer::new(&self.text, entry.body_offset, entry.body_line)
    }
}
