//! The function of each vertex: zero outside the elements around it, and of low energy.
//!
//! All start as equal shares of the constant. A sweep of block Jacobi on `A φ = 0` then moves each
//! towards a continuous hat, since its jumps cost most. What a function would pass to an element
//! outside its support is shared among the functions there, so their sum stays the constant, apart
//! from falling off towards a Dirichlet boundary.

use super::mesh::Mesh;
use crate::matrix::{Blocks, add_scaled};
use crate::real::{Real, vectorised};

const DAMPING: f64 = 0.8;

/// A finite penalty leaves the functions flatter than hats, and so do few sweeps. Their differences
/// from their mean are stretched by the first share, and the second over the number of sweeps.
const SHARPENING: (f64, f64) = (0.3, 1.6);

/// For each unknown, the coefficients of the functions of its element's vertices.
pub fn minimise<T: Real, const WIDTH: usize>(
    mesh: &Mesh,
    matrix: &Blocks<T>,
    constant: &[T],
    sweeps: usize,
) -> Vec<[T; WIDTH]> {
    let (pattern, share) = (matrix.pattern, (mesh.corners as f64).recip());
    let line = |entry: &dyn Fn(usize) -> f64| -> [T; WIDTH] {
        std::array::from_fn(|own| T::from_f64(if own < mesh.corners { entry(own) } else { 0.0 }))
    };
    // Where a function goes: to its own corner or, from the end of the table on, to all.
    let routes: Vec<_> = (0..=WIDTH)
        .map(|to| line(&|own| if to == WIDTH { share } else { f64::from(u8::from(own == to)) }))
        .collect();
    let mut hats = pattern.rows.fill(
        || (),
        |(), element, lines: &mut [[T; WIDTH]]| {
            let own = lines.iter_mut().zip(&constant[pattern.rows.range(element)]);
            own.for_each(|(line, &value)| add_scaled(line, value, &routes[WIDTH]));
        },
    );
    let (mut next, arch) = (bytemuck::zeroed_vec(hats.len()), pulp::Arch::new());
    for sweep in 1..=sweeps {
        let stretch =
            if sweep == sweeps { 1.0 + SHARPENING.0 + SHARPENING.1 / sweeps as f64 } else { 1.0 };
        let sharpen: [_; WIDTH] = std::array::from_fn(|from| {
            line(&|to| (1.0 - stretch) * share + if from == to { stretch } else { 0.0 })
        });
        let workspace = || (matrix.products(), matrix.products());
        pattern.rows.overwrite(&mut next, workspace, |(products, solver), element, lines| {
            products.multiply(element, &hats, |other| other != element);
            vectorised(
                arch,
                #[inline(always)]
                || {
                    lines.fill([T::ZERO; WIDTH]);
                    let own = mesh.padded::<WIDTH>(element);
                    for (position, &other) in pattern.blocks[element].iter().enumerate() {
                        if other as usize != element {
                            let mut map = [routes[WIDTH]; WIDTH];
                            for (route, &vertex) in
                                map.iter_mut().zip(mesh.of_element(other as usize))
                            {
                                let equal = (0..WIDTH).fold(1u32 << WIDTH, |bits, k| {
                                    bits | u32::from(own[k] == vertex) << k
                                });
                                *route = routes[equal.trailing_zeros() as usize];
                            }
                            for (sum, line) in lines.iter_mut().zip(products.at(position)) {
                                add_scaled(sum, T::from_f64(1.0), &mapped(line, &map));
                            }
                        }
                    }
                    let (old, changes) =
                        (&hats[pattern.rows.range(element)], solver.solve(element, lines));
                    for ((line, old), change) in lines.iter_mut().zip(old).zip(changes) {
                        let mut new = [T::ZERO; WIDTH];
                        add_scaled(&mut new, T::from_f64(1.0 - DAMPING), old);
                        add_scaled(&mut new, T::from_f64(-DAMPING), change);
                        *line = if sweep == sweeps { mapped(&new, &sharpen) } else { new };
                    }
                },
            );
        });
        std::mem::swap(&mut hats, &mut next);
    }
    hats
}

/// A line times a matrix.
#[inline(always)]
fn mapped<T: Real, const WIDTH: usize>(line: &[T; WIDTH], map: &[[T; WIDTH]; WIDTH]) -> [T; WIDTH] {
    let mut sums = [T::ZERO; WIDTH];
    for k in 0..WIDTH {
        add_scaled(&mut sums, line[k], &map[k]);
    }
    sums
}
