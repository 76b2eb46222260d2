//! These calls need several ranks, so the test starts itself again under mpirun.

use std::env;
use std::process::Command;

use mpi::collective::SystemOperation;
use mpi::traits::{AsRaw, CommunicatorCollectives};

use super::*;

#[test]
#[ignore = "needs Open MPI's mpirun: run scripts/test"]
fn distributed() -> Result<()> {
    if env::var_os("OMPI_COMM_WORLD_SIZE").is_some() {
        return on_each_rank();
    }
    // The ranks share this machine's cores and talk through its memory.
    let done = Command::new("mpirun")
        .args("--allow-run-as-root --oversubscribe --bind-to none --timeout 200 -n 2".split(' '))
        .args("--mca pml ob1 --mca btl ^tcp,openib,ofi,uct --mca mpi_yield_when_idle 1".split(' '))
        .env("OMPI_MCA_btl_vader_single_copy_mechanism", "none")
        .arg(env::current_exe().unwrap())
        .args(["on_ranks::distributed", "--exact", "--ignored", "--nocapture"])
        .output()
        .unwrap();
    let solved = String::from_utf8_lossy(&done.stdout).matches("solved").count();
    assert!(done.status.success() && solved == 2, "{done:?}");
    Ok(())
}

fn on_each_rank() -> Result<()> {
    let universe = mpi::initialize().unwrap();
    let world = universe.world();
    let ranks = Ranks::new(&world)?;
    // SAFETY: the handle is that of a communicator.
    let from_handle = unsafe { Ranks::from_fortran(mpi::ffi::RSMPI_Comm_c2f(world.as_raw())) }?;
    assert_eq!((from_handle.rank(), from_handle.size()), (ranks.rank(), 2));
    let outcome = if ranks.rank() == 1 { Err(Error::Input("no mesh".into())) } else { Ok(()) };
    assert_bad_input(ranks.agree(outcome));

    let rows = ranks.rank() * ROWS / 2..(ranks.rank() + 1) * ROWS / 2;
    let spread = |shift| {
        let (starts, columns, values) = arrays(&poisson(shift), rows.clone());
        DistributedMatrix::from_arrays(&ranks, Layout::csr(), &starts, &columns, &values)
    };
    let matrix = spread(0.0)?;
    let mut solver = Solver::distributed(&matrix, &Elements::uniform(4), &on_cpu())?;
    assert_eq!((matrix.rows(), matrix.ranks().size()), (rows.len(), 2));
    assert_eq!((solver.rows(), solver.ranks().size(), solver.summary().ranks), (rows.len(), 2, 2));
    for shift in [0.0, 1.0] {
        let (mut part, mut x) = (vec![0.0; ROWS], vec![0.0; ROWS]);
        assert!(solver.solve(&rhs()[rows.clone()], &mut part[rows.clone()])?.converged);
        world.all_reduce_into(&part[..], &mut x[..], SystemOperation::sum());
        assert!(distance(&product(&poisson(shift), &x), &rhs()) < 1.1e-9);
        solver.update_distributed(&spread(shift + 1.0)?, Reuse::CoarseSpaces)?;
    }
    println!("solved");
    Ok(())
}
