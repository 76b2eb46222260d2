//! Device memory, and the shadow state that checks each access to it.

mod heap;
mod race;
mod region;
mod request;

pub use heap::{Heap, MAX_DEVICES};
pub use race::Clock;
pub use region::Region;
pub use request::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// `ld.global.nc`: a promise that nothing in the launch writes these bytes.
    ReadOnly,
    Write,
    Atomic,
}
