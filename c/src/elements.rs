//! What the caller says of the mesh.

use dgmg::Result;

use crate::DGMG_ONE_BASED;
use crate::arguments::{self, array, check_flags, create, destroy, present, require};
use crate::status::{Status, guard};

/// How the unknowns belong to elements. Without a map, those of one element must be adjacent.
pub struct Elements(pub(crate) dgmg::Elements);

/// Every element has block_size unknowns. With 0, they are detected from the pattern.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_create(
    elements: *mut *mut Elements,
    block_size: i32,
) -> Status {
    let make = || {
        Ok(Elements(match arguments::count(block_size, "block_size")? {
            0 => dgmg::Elements::detect(),
            size => dgmg::Elements::uniform(size),
        }))
    };
    // SAFETY: the contract.
    unsafe { create(elements, make) }
}

/// Each of count elements has its own number of unknowns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_create_mixed(
    elements: *mut *mut Elements,
    count: i64,
    sizes: *const i32,
) -> Status {
    // SAFETY: the contract.
    unsafe {
        create(elements, || {
            let sizes = array(sizes, arguments::count(count, "count")?, "sizes")?.iter();
            let sizes = sizes.map(|&size| arguments::count(size, "a block size"));
            Ok(Elements(dgmg::Elements::with_sizes(sizes.collect::<Result<_>>()?)))
        })
    }
}

/// Gives the element of each of rows unknowns, which may then come in any order. It is not for an
/// operator. Takes DGMG_ONE_BASED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_create_mapped(
    elements: *mut *mut Elements,
    rows: i64,
    map: *const i32,
    flags: u32,
) -> Status {
    // SAFETY: the contract.
    unsafe {
        create(elements, || {
            let map = numbers(array(map, arguments::count(rows, "rows")?, "map")?, flags)?;
            Ok(Elements(dgmg::Elements::from_map(map)))
        })
    }
}

/// Checks numbers of elements, and makes them count from 0.
fn numbers(given: &[i32], flags: u32) -> Result<Vec<u32>> {
    check_flags(flags, DGMG_ONE_BASED)?;
    let base = i32::from(flags != 0);
    let shift = |&index: &i32| {
        require(index >= base, || format!("there is no element {index}: they count from {base}"))?;
        Ok((index - base) as u32)
    };
    given.iter().map(shift).collect()
}

/// Adds the graph: count pairs of elements, as 2 * count numbers, each pair in either order or
/// both. An operator needs every pair that it couples. Takes DGMG_ONE_BASED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_set_graph(
    elements: Option<&mut Elements>,
    count: i64,
    pairs: *const i32,
    flags: u32,
) -> Status {
    guard(|| {
        let Elements(elements) = present(elements, "elements")?;
        // SAFETY: the contract.
        let pairs = unsafe { array(pairs, 2 * arguments::count(count, "count")?, "pairs") }?;
        let pairs = numbers(pairs, flags)?.chunks(2).map(|pair| (pair[0], pair[1])).collect();
        *elements = elements.clone().graph(pairs);
        Ok(())
    })
}

/// Adds count vectors, one after the other, that the matrix nearly maps to zero, for the methods
/// asa and sa.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_set_near_null(
    elements: Option<&mut Elements>,
    rows: i64,
    count: i32,
    vectors: *const f64,
) -> Status {
    // SAFETY: the contract.
    unsafe { add(elements, dgmg::Elements::near_null, (rows, count), vectors) }
}

/// Adds count vectors, one after the other, that a singular matrix maps to zero. Solutions then
/// have no part along them, and an inconsistent right-hand side is known at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_set_null_space(
    elements: Option<&mut Elements>,
    rows: i64,
    count: i32,
    vectors: *const f64,
) -> Status {
    // SAFETY: the contract.
    unsafe { add(elements, dgmg::Elements::null_space, (rows, count), vectors) }
}

unsafe fn add(
    elements: Option<&mut Elements>,
    with: fn(dgmg::Elements, Vec<Vec<f64>>) -> dgmg::Elements,
    (rows, count): (i64, i32),
    vectors: *const f64,
) -> Status {
    guard(|| {
        let Elements(elements) = present(elements, "elements")?;
        let (rows, count) = (arguments::count(rows, "rows")?, arguments::count(count, "count")?);
        // SAFETY: the contract.
        let all = unsafe { array(vectors, rows.saturating_mul(count), "vectors") }?;
        let vectors = (0..count).map(|number| all[number * rows..][..rows].to_vec());
        *elements = with(elements.clone(), vectors.collect());
        Ok(())
    })
}

/// Frees the elements. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dgmg_elements_destroy(elements: *mut Elements) {
    // SAFETY: the contract.
    unsafe { destroy(elements) }
}
