//! The syntax of PTX.

mod lexer;
mod module;
mod syntax;

pub use lexer::Lexer;
pub use module::{Entry, Module};
pub use syntax::{Class, Literal, Operand, Space, Type, Variable};
