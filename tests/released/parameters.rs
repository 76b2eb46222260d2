//! This uses every setter of `Config`, and every word.

use super::*;

/// Checks the word of each variant in print and under serde, and gives it to the setter.
macro_rules! words {
    ($setter:ident, $type:ident: $($variant:ident $word:literal),+) => {$(
        let variant = $type::$variant;
        assert_eq!((variant.to_string(), json!(variant)), ($word.into(), json!($word)));
        assert_eq!(serde_json::from_value::<$type>(json!($word)).unwrap(), variant);
        assert_eq!(Config::new().$setter(variant), Config::new().set(stringify!($setter), $word)?);
    )+};
}

#[test]
fn words() -> Result<()> {
    words!(method, Method: Auto "auto", Vertex "vertex", Asa "asa", Conforming "conforming",
        Sa "sa", Hyga "hyga", Nair "nair", Aggregation "aggregation", Classical "classical",
        GaussSeidel "gauss-seidel", BlockJacobi "block-jacobi");
    words!(preset, Preset: Paper "paper");
    words!(smoother, Smoother: Jacobi "jacobi", Chebyshev "chebyshev", GaussSeidel "gauss-seidel",
        PointGaussSeidel "point-gauss-seidel", Ilu "ilu", Schwarz "schwarz", FJacobi "f-jacobi");
    words!(sweep_direction, SweepDirection: Alternating "alternating", Forward "forward",
        Backward "backward", Symmetric "symmetric");
    words!(sweep_order, SweepOrder: Auto "auto", Natural "natural", Multicolour "multicolour");
    words!(cycle, Cycle: V "v", W "w", F "f");
    words!(krylov, Krylov: Auto "auto", Cg "cg", Gmres "gmres", Bicgstab "bicgstab", None "none");
    words!(backend, Backend: Auto "auto", Cpu "cpu", Cuda "cuda");
    words!(precision, Precision: F64 "f64", F32 "f32");
    Ok(())
}

/// Checks that each setter does what its key does in TOML and in `set`, and then solves.
macro_rules! solve_with {
    ($($setter:ident($value:expr)).+) => {{
        $(let (key, value) = (stringify!($setter).replace('_', "-"), json!($value));
        let single = Config::new().$setter($value);
        assert_ne!(single, Config::default());
        assert_eq!(single, Config::from_toml(&format!("{key} = {value}"))?);
        assert_eq!(single, Config::new().set(&key, value.to_string().trim_matches('"'))?);
        assert_eq!(json!(single)[&key], value);)+
        let config = Config::new()$(.$setter($value))+.or(&on_cpu());
        set_up_and_solve(&poisson(0.0), &Elements::uniform(4), &config)
    }};
}

#[test]
fn setters() -> Result<()> {
    use Method::*;
    solve_with! { tol(1e-10).abs_tol(1e-12).max_iter(500usize).solves(5usize).seed(7u64) };
    solve_with! { backend(Backend::Cpu).device(0usize).threads(2usize).cuda_aware_mpi(false) };
    solve_with! { method(Vertex).split_pinches(false).memory_limit(1u64 << 30).dim(2usize) };
    solve_with! { method(Asa).damping(1.2).power_iterations(5usize).full_multigrid(true) };
    solve_with! { method(Asa).pre_sweeps(1usize).post_sweeps(3usize).coarsest_rows(10usize) };
    solve_with! { method(Asa).candidates(8usize).gamma(0.05).coarse_candidate_sweeps(10usize) };
    solve_with! { method(Asa).min_candidate_sweeps(5usize).max_candidate_sweeps(20usize) };
    solve_with! { method(Asa).n_cut(3.5).h_star_levels(1usize).delta(0.01) };
    solve_with! { method(Sa).strength(0.1).one_norm_diagonal(false).off_diagonal_lumping(true) };
    solve_with! { method(Sa).constrain_prolongation(false).sparsify(true) };
    solve_with! { method(Aggregation).over_correction(1.2).sweep_order(SweepOrder::Natural) };
    solve_with! { method(GaussSeidel).sweep_direction(SweepDirection::Symmetric) };
    solve_with! { method(Nair).neumann_degree(2usize).restriction_strength(0.05) };
    solve_with! { method(Nair).drop_tolerance(1e-4).coarsen_blocks(true) };

    let summary = solve_with! { preset(Preset::Paper).matrix_free_levels(1usize) };
    assert_eq!((summary.method, summary.matrix_free_levels), (Asa, 1));
    let summary = solve_with! { method(Asa).method_levels(1usize).coarse_method(Sa) };
    assert_eq!(summary.levels[1].coarsening, Some(Sa));
    let summary = solve_with! { method(Classical).max_levels(2usize).coarsest_sweeps(4usize) };
    assert_eq!(summary.levels.len(), 2);
    let summary = solve_with! { method(Sa).smoother(Smoother::Ilu).precision(Precision::F32) };
    assert_eq!(
        (summary.levels[0].smoother, summary.precision),
        (Some(Smoother::Ilu), Precision::F32)
    );
    let summary = solve_with! { method(Sa).krylov(Krylov::Gmres).restart(20usize).cycle(Cycle::W) };
    assert_eq!((summary.krylov, summary.cycle), (Krylov::Gmres, Cycle::W));

    let fallback = Config::new().tol(0.5).seed(1);
    assert_eq!(Config::new().tol(0.1).or(&fallback), Config::new().tol(0.1).seed(1));
    assert_eq!(Config::from_toml("memory-limit = '2KiB'")?, Config::new().memory_limit(2048));
    Ok(())
}
