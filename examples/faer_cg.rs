//! dgmg as the preconditioner of faer's conjugate gradients.
//!
//!     cargo run --release --features faer --example faer_cg

use dgmg::{Config, CsrMatrix, Elements, Solver};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::matrix_free::conjugate_gradient::{
    CgParams, conjugate_gradient, conjugate_gradient_scratch,
};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Mat, Par};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // -u'' = f on linear elements, by the symmetric interior-penalty method.
    let (rows, mut entries) = (2000, Vec::new());
    for i in 0..rows {
        entries.push(Triplet::new(i, i, 4.0));
        let beside = [(i + 1, -3.0)].into_iter().filter(|_| i % 2 == 1).chain([(i + 2, -0.5)]);
        for (j, value) in beside.filter(|entry| entry.0 < rows) {
            entries.extend([Triplet::new(i, j, value), Triplet::new(j, i, value)]);
        }
    }
    let a = SparseColMat::<usize, f64>::try_new_from_triplets(rows, rows, &entries)?;

    let mut solver = Solver::new(&CsrMatrix::try_from(&a)?, &Elements::uniform(2), &Config::new())?;
    let cycle = solver.as_preconditioner();
    let (b, mut x) = (Mat::from_fn(rows, 2, |i, j| (i * j + 1) as f64), Mat::zeros(rows, 2));
    let parameters = CgParams { rel_tolerance: 1e-8, max_iters: 50, ..CgParams::default() };
    let mut memory = MemBuffer::new(conjugate_gradient_scratch(&cycle, a.as_ref(), 2, Par::Seq));
    let (stack, silent) = (MemStack::new(&mut memory), |_: faer::MatRef<f64>| {});
    let outcome = conjugate_gradient(
        x.as_mut(),
        &cycle,
        a.as_ref(),
        b.as_ref(),
        parameters,
        silent,
        Par::Seq,
        stack,
    );
    cycle.finish()?;

    let iterations = outcome.map_err(|failure| format!("{failure:?}"))?.iter_count;
    let residual = (&b - a.to_dense() * &x).norm_l2() / b.norm_l2();
    println!("{iterations} iterations, residual {residual:.1e}");
    assert!(residual < 2e-8);
    Ok(())
}
