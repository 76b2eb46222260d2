//! Each rank assembles a strip of a grid of elements, and all solve together.
//!
//! ```sh
//! cargo build --release --features mpi --example distributed
//! mpirun -n 4 target/release/examples/distributed
//! ```

use dgmg::{Config, DistributedMatrix, Elements, Layout, Ranks, Solver};

/// The elements along each side.
const SIDE: usize = 48;

fn main() -> dgmg::Result<()> {
    let universe = mpi::initialize().expect("MPI starts once");
    let ranks = Ranks::new(&universe.world())?;

    // Two fields that diffuse and react, as 2 x 2 blocks. Columns count over all ranks.
    let [first, end] = [0, 1].map(|next| (ranks.rank() + next) * SIDE * SIDE / ranks.size());
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    for element in first..end {
        columns.push(element);
        values.extend([5.0, -1.0, -1.0, 5.0]);
        let (x, y) = (element % SIDE, element / SIDE);
        for (x, y) in [(x.wrapping_sub(1), y), (x + 1, y), (x, y.wrapping_sub(1)), (x, y + 1)] {
            if x < SIDE && y < SIDE {
                columns.push(y * SIDE + x);
                values.extend([-1.0, 0.0, 0.0, -1.0]);
            }
        }
        starts.push(columns.len());
    }
    let matrix =
        DistributedMatrix::from_arrays(&ranks, Layout::block_csr(2), &starts, &columns, &values)?;
    let mut solver = Solver::distributed(&matrix, &Elements::uniform(2), &Config::new())?;

    let (b, mut x) = (vec![1.0; matrix.rows()], vec![0.0; matrix.rows()]);
    let report = solver.solve(&b, &mut x)?;
    if ranks.rank() == 0 {
        println!("{solver}\n{report}");
    }
    assert!(report.converged);
    Ok(())
}
