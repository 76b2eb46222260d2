//! Recursive bisection by METIS, which leaves the process as it was.
//!
//! `METIS_PartGraphRecursive` takes over `SIGTERM` and `SIGABRT` for the whole process while it runs,
//! and puts the old handlers back without their flags. So this calls the steps inside of it instead.
//! Those reseed the C library's `rand`, which is given a state of ours meanwhile.

use std::ffi::{c_char, c_uint, c_void};
use std::ptr::null_mut;
use std::sync::Mutex;

pub use metis_sys::idx_t as Idx;
use metis_sys::{
    METIS_NOPTIONS, moptions_et_METIS_OPTION_SEED, moptype_et, moptype_et_METIS_OP_PMETIS, real_t,
};

use crate::{memory, parallel};

/// METIS aborts if it runs out of memory. It takes fewer bytes than this for each vertex and edge.
const BYTES_EACH: usize = 64;

type Control = *mut c_void;
type MetisGraph = *mut c_void;

unsafe extern "C" {
    #[link_name = "libmetis__SetupCtrl"]
    fn new_control(
        operation: moptype_et,
        options: *const Idx,
        constraints: Idx,
        parts: Idx,
        shares: *mut real_t,
        imbalances: *mut real_t,
    ) -> Control;
    #[link_name = "libmetis__SetupGraph"]
    fn new_graph(
        control: Control,
        vertices: Idx,
        constraints: Idx,
        starts: *const Idx,
        neighbours: *const Idx,
        loads: *const Idx,
        sizes: *mut Idx,
        weights: *const Idx,
    ) -> MetisGraph;
    #[link_name = "libmetis__AllocateWorkSpace"]
    fn allocate_workspace(control: Control, graph: MetisGraph);
    /// This frees the graph.
    #[link_name = "libmetis__MlevelRecursiveBisection"]
    fn bisect(
        control: Control,
        graph: MetisGraph,
        parts: Idx,
        labels: *mut Idx,
        shares: *mut real_t,
        first: Idx,
    ) -> Idx;
    #[link_name = "libmetis__FreeCtrl"]
    fn free_control(control: *mut Control);

    fn initstate(seed: c_uint, state: *mut c_char, bytes: usize) -> *mut c_char;
    fn setstate(state: *mut c_char) -> *mut c_char;
}

/// The part of each vertex of a graph in CSR form, whose edges go both ways and have positive weights.
pub fn split(
    [starts, neighbours, weights]: [&[Idx]; 3],
    loads: Option<&[Idx]>,
    parts: usize,
    seed: Idx,
) -> Vec<Idx> {
    /// The state of `rand`, as long as the C library's own. There is one generator, so calls take turns.
    static STATE: Mutex<[i32; 32]> = Mutex::new([0; 32]);

    let count = starts.len() - 1;
    assert!(starts[0] == 0 && starts.is_sorted() && starts[count] as usize == neighbours.len());
    assert!(neighbours.iter().all(|&other| (other as usize) < count));
    assert!(weights.len() == neighbours.len() && loads.is_none_or(|loads| loads.len() == count));
    let (mut labels, mut shares) = (vec![0; count], vec![(1.0 / parts as f64) as real_t; parts]);
    if parts < 2 {
        return labels;
    }
    if count > 1 << 12 {
        memory::claim(BYTES_EACH * (count + neighbours.len()));
    }
    let mut options = [-1; METIS_NOPTIONS as usize];
    options[moptions_et_METIS_OPTION_SEED as usize] = seed;
    let (loads, parts) = (loads.map_or(std::ptr::null(), <[Idx]>::as_ptr), parts as Idx);
    let mut state = parallel::lock(&STATE);
    // SAFETY: these are the calls of `METIS_PartGraphRecursive`, in its order. The arrays have been
    // checked, and METIS writes only to `labels` and `shares`. The generator's state is static.
    unsafe {
        let theirs = initstate(1, state.as_mut_ptr().cast(), size_of_val(&*state));
        let mut control = new_control(
            moptype_et_METIS_OP_PMETIS,
            options.as_ptr(),
            1,
            parts,
            null_mut(),
            null_mut(),
        );
        assert!(!control.is_null(), "METIS takes its own defaults");
        let graph = new_graph(
            control,
            count as Idx,
            1,
            starts.as_ptr(),
            neighbours.as_ptr(),
            loads,
            null_mut(),
            weights.as_ptr(),
        );
        allocate_workspace(control, graph);
        bisect(control, graph, parts, labels.as_mut_ptr(), shares.as_mut_ptr(), 0);
        free_control(&mut control);
        setstate(theirs);
    }
    labels
}
