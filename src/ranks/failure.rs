//! Turns the error of one rank into the same error on all.

use std::any::Any;
use std::sync::Arc;

use super::Group;
use crate::Error;

/// Returns the error of the lowest rank that has one. All ranks call this once they know that one
/// has failed, each with its own error if it has any.
pub fn share(group: &Arc<Group>, own: Option<Error>) -> Error {
    let own = own.as_ref().map(encode);
    let (rank, size) = (group.place.rank, group.place.size);
    let first = size - group.most(if own.is_some() { size - rank } else { 0 });
    let bytes = group.broadcast(first, own.as_deref().unwrap_or_default());
    let is_common = group.most((own.as_ref() != Some(&bytes)).into()) == 0;
    decode(&bytes, &if is_common { String::new() } else { format!("rank {first}: ") })
}

pub fn of_panic(panic: &(dyn Any + Send)) -> Error {
    // That is how work ends when memory runs short.
    if let Some(error) = panic.downcast_ref::<Error>() {
        return Error::Resource(error.to_string());
    }
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref().copied()).unwrap_or("no message");
    Error::Resource(format!("internal error: {text}"))
}

/// An error as bytes: a letter for its kind, and then its content.
fn encode(error: &Error) -> Vec<u8> {
    let kind = match *error {
        Error::Input(_) | Error::File { .. } => b'i',
        Error::Resource(_) => b'r',
        Error::Callback(_) => b'c',
        Error::Interrupted => b'x',
        Error::Memory { needed, available, matrix_free_levels } => {
            let numbers = [needed, available, matrix_free_levels as u64];
            return [b"m", bytemuck::bytes_of(&numbers)].concat();
        }
    };
    [&[kind], error.to_string().as_bytes()].concat()
}

fn decode(bytes: &[u8], origin: &str) -> Error {
    let text = || format!("{origin}{}", String::from_utf8_lossy(&bytes[1..]));
    match bytes[0] {
        b'i' => Error::Input(text()),
        b'r' => Error::Resource(text()),
        b'c' => Error::Callback(text()),
        b'x' => Error::Interrupted,
        _ => {
            let [needed, available, levels]: [u64; 3] = bytemuck::pod_read_unaligned(&bytes[1..]);
            Error::Memory { needed, available, matrix_free_levels: levels as usize }
        }
    }
}
