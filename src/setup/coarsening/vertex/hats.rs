//! The function of each vertex: zero outside the elements around it, and of low energy.
//!
//! All start as equal shares of the constant. A sweep of block Jacobi on `A φ = 0` then moves each
//! towards a continuous hat, since its jumps cost most. What a function would pass to an element
//! outside its support is shared among the functions there, so their sum stays the constant, apart
//! from falling off towards a Dirichlet boundary.

use crate::matrix::{Jagged, SplitView, add_scaled};
use crate::parallel::zeros;
use crate::real::{Real, vectorised};
use crate::setup::analysis::mesh::Mesh;

const DAMPING: f64 = 0.8;

/// A finite penalty leaves the functions flatter than hats, and so do few sweeps. Their differences
/// from their mean are stretched by the first share, and the second over the number of sweeps.
const SHARPENING: (f64, f64) = (0.3, 1.6);

/// For each unknown, the coefficients of the functions of its element's vertices.
pub fn minimise<T: Real, const WIDTH: usize>(
    mesh: &Mesh,
    matrix: &SplitView<T>,
    constant: &[T],
    sweeps: usize,
) -> Vec<[T; WIDTH]> {
    let (pattern, share) = (matrix.pattern, (mesh.corners as f64).recip());
    let row_of = |entry: &dyn Fn(usize) -> f64| -> [T; WIDTH] {
        std::array::from_fn(|k| T::from_f64(if k < mesh.corners { entry(k) } else { 0.0 }))
    };
    let shares = row_of(&|_| share);
    // What the function of a common vertex adds to, less what it would have if it were shared out.
    let mut routes: Vec<_> =
        (0..WIDTH).map(|to| row_of(&|from| f64::from(u8::from(from == to)) - share)).collect();
    routes.push([T::ZERO; WIDTH]);
    let stretch = 1.0 + SHARPENING.0 + SHARPENING.1 / sweeps as f64;
    let sharpen = std::array::from_fn(|from| {
        row_of(&|to| (1.0 - stretch) * share + if from == to { stretch } else { 0.0 })
    });

    let common = common_corners::<WIDTH>(mesh, &pattern.blocks);
    let start = |(): &mut (), element, rows: &mut [[T; WIDTH]]| {
        let values = &constant[pattern.rows.range(element)];
        rows.iter_mut().zip(values).for_each(|(row, &value)| add_scaled(row, value, &shares));
    };
    let mut hats = pattern.rows.fill(|| (), start);
    let (mut next, arch) = (zeros(hats.len()), pulp::Arch::new());
    for sweep in 1..=sweeps {
        let workspace = || (matrix.products(), matrix.products(), Vec::new());
        pattern.rows.overwrite(
            &mut next,
            workspace,
            |(products, solver, wholes), element, rows| {
                products.multiply(element, &hats, |other| other != element);
                vectorised(
                    arch,
                    #[inline(always)]
                    || {
                        let blocks =
                            pattern.blocks[element].iter().zip(&common[element]).enumerate();
                        let others = blocks.filter(|block| *block.1.0 as usize != element);
                        let loads =
                            others.map(|(position, (_, pairs))| (products.at(position), pairs));
                        share_out(loads, (&routes, &shares), wholes, rows);
                        let (old, changes) =
                            (&hats[pattern.rows.range(element)], solver.solve(element, rows));
                        for ((row, old), change) in rows.iter_mut().zip(old).zip(changes) {
                            let mut new = [T::ZERO; WIDTH];
                            add_scaled(&mut new, T::from_f64(1.0 - DAMPING), old);
                            add_scaled(&mut new, T::from_f64(-DAMPING), change);
                            *row = if sweep == sweeps { mapped(&new, &sharpen) } else { new };
                        }
                    },
                );
            },
        );
        std::mem::swap(&mut hats, &mut next);
    }
    hats
}

/// Sets `rows` to what the neighbours load onto an element's functions. Each of the `loads` is the
/// product of a block, with its common corners. `wholes` is a workspace.
#[inline(always)]
fn share_out<'a, T: Real, const WIDTH: usize>(
    loads: impl Iterator<Item = (&'a [[T; WIDTH]], &'a [[u8; 2]; 4])>,
    (routes, shares): (&[[T; WIDTH]], &[T; WIDTH]),
    wholes: &mut Vec<[T; WIDTH]>,
    rows: &mut [[T; WIDTH]],
) {
    rows.fill([T::ZERO; WIDTH]);
    wholes.clear();
    wholes.resize(rows.len(), [T::ZERO; WIDTH]);
    for (products, pairs) in loads {
        let route = |pair: usize| routes[pairs[pair][1] as usize];
        let routes = [route(0), route(1), route(2), route(3)];
        for ((row, whole), product) in rows.iter_mut().zip(&mut *wholes).zip(products) {
            let mut sums = *row;
            for ([from, _], route) in pairs.iter().zip(&routes) {
                add_scaled(&mut sums, product[*from as usize % WIDTH], route);
            }
            *row = sums;
            add_scaled(whole, T::from_f64(1.0), product);
        }
    }
    for (row, whole) in rows.iter_mut().zip(&*wholes) {
        add_scaled(row, whole.iter().fold(T::ZERO, |sum, &part| sum + part), shares);
    }
}

/// For each block, up to four vertices that its two elements have in common, as many as a face has:
/// the corner in the other element, and that in the row's. `WIDTH` marks an unused pair.
fn common_corners<const WIDTH: usize>(mesh: &Mesh, blocks: &Jagged<u32>) -> Jagged<[[u8; 2]; 4]> {
    let list = |(): &mut (), element: usize, all: &mut Vec<_>| {
        let corners = mesh.padded::<WIDTH>(element);
        all.extend(blocks[element].iter().map(|&other| {
            let (mut pairs, mut count) = ([[0, WIDTH as u8]; 4], 0);
            for (from, &vertex) in (0..).zip(mesh.of_element(other as usize)) {
                let equal =
                    (0..WIDTH).fold(0u32, |bits, to| bits | u32::from(corners[to] == vertex) << to);
                if equal != 0 && count < pairs.len() {
                    pairs[count] = [from, equal.trailing_zeros() as u8];
                    count += 1;
                }
            }
            pairs
        }));
    };
    Jagged::build(blocks.count(), || (), list)
}

/// A row vector times a matrix.
#[inline(always)]
fn mapped<T: Real, const WIDTH: usize>(row: &[T; WIDTH], map: &[[T; WIDTH]; WIDTH]) -> [T; WIDTH] {
    let mut sums = [T::ZERO; WIDTH];
    for k in 0..WIDTH {
        add_scaled(&mut sums, row[k], &map[k]);
    }
    sums
}
