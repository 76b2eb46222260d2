//! Builds a solver once, solves with it, and uses it as the preconditioner of another iteration.
//!
//!     cargo run --release --example precondition

use dgmg::{Config, CsrMatrix, Elements, Solver};

/// -u'' = f on `cells` linear elements of length one, by the symmetric interior-penalty method.
fn entries(cells: u32) -> Vec<(u32, u32, f64)> {
    const PENALTY: f64 = 4.0;
    let mut entries = Vec::new();
    for face in 0..=cells {
        // For each unknown beside the face: its share of the jump, and of the mean slope.
        let mean = if face == 0 || face == cells { 1.0 } else { 0.5 };
        let left = (face > 0).then(|| [(2 * face - 2, 0.0, -mean), (2 * face - 1, 1.0, mean)]);
        let right = (face < cells).then(|| [(2 * face, -1.0, -mean), (2 * face + 1, 0.0, mean)]);
        let beside = || left.into_iter().chain(right).flatten();
        for (i, jump_i, slope_i) in beside() {
            for (j, jump_j, slope_j) in beside() {
                entries.push((
                    i,
                    j,
                    PENALTY * jump_i * jump_j - slope_i * jump_j - jump_i * slope_j,
                ));
            }
        }
    }
    for i in 0..2 * cells {
        entries.extend([(i, i, 1.0), (i, i ^ 1, -1.0)]);
    }
    entries
}

fn main() -> dgmg::Result<()> {
    let (entries, rows) = (entries(1000), 2000);
    let matrix = CsrMatrix::from_triplets(rows, &entries)?;
    let mut solver = Solver::new(&matrix, &Elements::uniform(2), &Config::new())?;
    println!("{solver}");

    let (b, mut x) = (vec![1.0; rows], vec![0.0; rows]);
    println!("{}", solver.solve(&b, &mut x)?);

    // The simplest iteration of one's own: x += M (b - A x).
    let (mut x, mut z) = (vec![0.0; rows], vec![0.0; rows]);
    for step in 0..5 {
        let mut r = b.clone();
        entries.iter().for_each(|&(i, j, a)| r[i as usize] -= a * x[j as usize]);
        solver.precondition(&r, &mut z)?;
        x.iter_mut().zip(&z).for_each(|(x, z)| *x += z);
        println!("step {step}: correction {:.2e}", z.iter().map(|z| z * z).sum::<f64>().sqrt());
    }
    Ok(())
}
