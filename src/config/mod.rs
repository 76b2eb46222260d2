//! Every parameter of the solver: one table gives the builder, the TOML keys and the flags.

mod choices;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

pub use self::choices::*;
use crate::error::{refuse, require};
use crate::interrupt::Interrupt;
use crate::io::text::quoted;
use crate::parallel::Threads;
use crate::{Error, Result};

/// The address of a device context of the caller's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ContextHandle(pub usize);

macro_rules! parameters {
    ($($(#[doc = $doc:literal])+ [$($flag:tt)+] $(#[$attribute:meta])* $name:ident: $type:ty,)+) => {
        /// The parameters of a [`Solver`](crate::Solver). All are optional: one that is not set
        /// comes from the preset, or else is the solver's choice, which later releases may improve.
        ///
        /// ```
        /// use dgmg::{Config, Krylov};
        ///
        /// let config = Config::new().krylov(Krylov::Gmres).tol(1e-10);
        /// assert_eq!(config, Config::from_toml("krylov = 'gmres'\ntol = 1e-10")?);
        /// # Ok::<(), dgmg::Error>(())
        /// ```
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
        #[cfg_attr(feature = "cli", derive(clap::Args), command(about = None, long_about = None))]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        #[must_use]
        pub struct Config {
            $(
                $(#[doc = $doc])+
                #[cfg_attr(feature = "cli", arg(long, $($flag)+))]
                $(#[$attribute])*
                pub(crate) $name: Option<$type>,
            )+
            #[cfg_attr(feature = "cli", arg(skip))]
            #[serde(skip)]
            pub(crate) context: Option<ContextHandle>,
            #[cfg_attr(feature = "cli", arg(skip))]
            #[serde(skip)]
            pub(crate) interrupt: Interrupt,
        }

        const NAMES: &[&str] = &[$(stringify!($name),)+];

        impl Config {
            /// The key and the help of each parameter, both ending in a zero byte, for the C interface.
            #[doc(hidden)]
            pub const PARAMETERS: &[[&str; 2]] =
                &[$([concat!(stringify!($name), "\0"), concat!($($doc,)+ "\0")],)+];

            $(
                $(#[doc = $doc])+
                pub fn $name(self, $name: $type) -> Self {
                    Self { $name: Some($name), ..self }
                }
            )+

            /// These parameters, with those of `fallback` where they are not set.
            pub fn or(self, fallback: &Self) -> Self {
                Self {
                    $($name: self.$name.or(fallback.$name),)+
                    context: self.context.or(fallback.context),
                    interrupt: self.interrupt.or(&fallback.interrupt),
                }
            }
        }
    };
}

#[cfg(feature = "cli")]
const SOLVE: &str = "Solver";
#[cfg(feature = "cli")]
const MACHINE: &str = "Machine";
#[cfg(feature = "cli")]
const MULTIGRID: &str = "Multigrid (no tuning is needed)";
#[cfg(feature = "cli")]
const ASA: &str = "Method asa";
#[cfg(feature = "cli")]
const OTHERS: &str = "Other methods";

parameters! {
    /// How the preconditioner is built (default: auto)
    [help_heading = SOLVE] method: Method,
    /// Take the parameters that are not set from a fixed set
    [help_heading = SOLVE] preset: Preset,
    /// The iteration around the preconditioner (default: auto)
    [help_heading = SOLVE] krylov: Krylov,
    /// The relative residual ‖b − Ax‖₂ / ‖b‖₂ to reach (default: 1e-8)
    [help_heading = SOLVE] tol: f64,
    /// A residual ‖b − Ax‖₂ that is small enough too (default: 0)
    [help_heading = SOLVE] abs_tol: f64,
    /// The most iterations (default: 1000)
    [help_heading = SOLVE, value_name = "N"] max_iter: usize,
    /// The iterations between restarts of GMRES
    [help_heading = SOLVE, value_name = "N"] restart: usize,
    /// The number of solves that you expect with this matrix; more buy a stronger hierarchy
    /// (default: 1)
    [help_heading = SOLVE, value_name = "N"] solves: usize,
    /// Start each solve from the best combination of the solutions of so many before it; 8 suits a time
    /// loop (default: 0)
    [help_heading = SOLVE, value_name = "N"] history: usize,
    /// The seed of all random choices (default: 0)
    [help_heading = SOLVE, value_name = "N"] seed: u64,

    /// Where the solve runs (default: auto)
    [help_heading = MACHINE] backend: Backend,
    /// The number of the GPU (default: 0; under MPI, that of the rank on its node)
    [help_heading = MACHINE, value_name = "N"] device: usize,
    /// The number of CPU threads (default: all cores; under MPI, the rank's share of its cores)
    [help_heading = MACHINE, value_name = "N"] threads: usize,
    /// Hand MPI device pointers, and do not copy halos through the host (default: false)
    [help_heading = MACHINE, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    cuda_aware_mpi: bool,
    /// The precision of the preconditioner (default: f32 under vertex, gauss-seidel and
    /// discontinuous, where the entries allow, and otherwise f64)
    [help_heading = MACHINE] precision: Precision,
    /// Apply the first K coarse operators and their transfers without storing them (default: the
    /// fewest that fit)
    [help_heading = MACHINE, value_name = "K"] matrix_free_levels: usize,
    /// The most bytes that the backend may hold; flags and TOML also take sizes such as 512MiB or
    /// 2GB (default: the GPU's free memory)
    [help_heading = MACHINE, value_name = "SIZE", value_parser = parse_size]
    #[serde(deserialize_with = "deserialize_size")] memory_limit: u64,

    /// The dimension of the mesh, 2 or 3 (default: estimated from the element graph)
    [help_heading = MULTIGRID, value_name = "2|3"] dim: usize,
    /// The number of fields of equal degree in an element, for the methods vertex and discontinuous
    /// (default: found from the matrix)
    [help_heading = MULTIGRID, value_name = "N"] fields: usize,
    /// The method that goes on below the levels of the first
    [help_heading = MULTIGRID, value_name = "METHOD"] coarse_method: Method,
    /// The most coarse levels that the first method builds
    [help_heading = MULTIGRID, value_name = "N"] method_levels: usize,
    /// The most levels, the finest included
    [help_heading = MULTIGRID, value_name = "N"] max_levels: usize,
    /// A level with at most this many rows is the last
    [help_heading = MULTIGRID, value_name = "N"] coarsest_rows: usize,
    /// Solve the last level by this many sweeps each way, and not directly
    [help_heading = MULTIGRID, value_name = "N"] coarsest_sweeps: usize,
    /// How often a cycle visits the coarse levels (default: v, and f under discontinuous)
    [help_heading = MULTIGRID] cycle: Cycle,
    /// Make the first iteration a pass of full multigrid
    [help_heading = MULTIGRID, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    full_multigrid: bool,
    /// The smoother of all levels (default: each method's own)
    [help_heading = MULTIGRID] smoother: Smoother,
    /// The way that Gauss-Seidel and Schwarz go through a level
    [help_heading = MULTIGRID, value_name = "DIRECTION"] sweep_direction: SweepDirection,
    /// The order in which Gauss-Seidel and ILU take the blocks (default: auto)
    [help_heading = MULTIGRID, value_name = "ORDER"] sweep_order: SweepOrder,
    /// Smoothing sweeps before the coarse correction
    [help_heading = MULTIGRID, value_name = "N"] pre_sweeps: usize,
    /// Smoothing sweeps after the coarse correction
    [help_heading = MULTIGRID, value_name = "N"] post_sweeps: usize,
    /// The damping of block Jacobi, times the estimated spectral radius of D⁻¹A
    [help_heading = MULTIGRID, value_name = "X"] damping: f64,
    /// Power iterations for that estimate
    [help_heading = MULTIGRID, value_name = "N"] power_iterations: usize,

    /// The number of random candidate vectors
    [help_heading = ASA, value_name = "N"] candidates: usize,
    /// Candidates have stagnated when a sweep shrinks them by a factor below 1 + gamma
    [help_heading = ASA, value_name = "X"] gamma: f64,
    /// The fewest smoothing sweeps on the candidates of a level
    [help_heading = ASA, value_name = "N"] min_candidate_sweeps: usize,
    /// The most smoothing sweeps on the candidates of the finest level
    [help_heading = ASA, value_name = "N"] max_candidate_sweeps: usize,
    /// The most smoothing sweeps on the candidates of each coarse level; this overrides the fewest
    [help_heading = ASA, value_name = "N"] coarse_candidate_sweeps: usize,
    /// On an h level, an aggregate keeps one mode for this many unknowns
    [help_heading = ASA, value_name = "X"] n_cut: f64,
    /// The number of h* levels, which coarsen within each element, before the first h level
    [help_heading = ASA, value_name = "N"] h_star_levels: usize,
    /// On an h* level, an element keeps the modes whose singular value exceeds delta times the
    /// largest
    [help_heading = ASA, value_name = "X"] delta: f64,

    /// The threshold of a strong connection
    [help_heading = OTHERS, value_name = "X"] strength: f64,
    /// vertex and conforming: split functions where stiff regions touch only through soft ones
    /// (default: true, but false for conforming with data for the levels below)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    split_pinches: bool,
    /// vertex: the degree of the continuous functions, 1 or 2 (default: whichever is faster)
    [help_heading = OTHERS, value_name = "P"] coarse_degree: usize,
    /// Plain aggregation: the factor on each coarse correction
    [help_heading = OTHERS, value_name = "X"] over_correction: f64,
    /// sa: smooth the prolongation with safeguarded 1-norms in place of the diagonal
    /// (default: true)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    one_norm_diagonal: bool,
    /// sa: lump weak entries off the diagonal where that would become small (default: false)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    off_diagonal_lumping: bool,
    /// sa: keep the prolongation's entries from 0 to 1 (default: true)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    constrain_prolongation: bool,
    /// sa: drop lone strong connections that an aggregate's root does not share (default: false)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    sparsify: bool,
    /// nair: the degree of the Neumann series in the restriction (default: 1)
    [help_heading = OTHERS, value_name = "K"] neumann_degree: usize,
    /// nair: the threshold of a connection that enters the restriction (default: 0.025)
    [help_heading = OTHERS, value_name = "X"] restriction_strength: f64,
    /// nair: drop entries below this share of their diagonal (default: 1e-3)
    [help_heading = OTHERS, value_name = "X"] drop_tolerance: f64,
    /// nair: coarsen whole elements, and not single unknowns (default: false)
    [help_heading = OTHERS, num_args = 0..=1, require_equals = true, default_missing_value = "true"]
    coarsen_blocks: bool,
}

impl Config {
    /// No parameter set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads parameters from TOML. The keys are the methods' names with hyphens: `max-iter = 50`.
    /// Keys and values may be in any letter case.
    ///
    /// # Errors
    ///
    /// If the text is not TOML, or has an unknown key or a value of the wrong type.
    pub fn from_toml(text: &str) -> Result<Self> {
        toml::from_str(&text.to_ascii_lowercase()).map_err(|cause| {
            let before = cause.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let (line, number) =
                (before.rfind('\n').map_or(0, |end| end + 1), 1 + before.matches('\n').count());
            let line = text[line..].lines().next().unwrap_or_default().trim();
            Error::Input(format!("line {number}, {}: {}", quoted(line), explained(&cause)))
        })
    }

    /// Sets one parameter by its key, with hyphens or underscores, from its value as a flag would
    /// have it: `set("max-iter", "50")`, `set("method", "asa")`.
    ///
    /// # Errors
    ///
    /// If the key is unknown, or the value is not of its type.
    pub fn set(self, key: &str, value: &str) -> Result<Self> {
        let (key, value) =
            (key.replace('_', "-").to_ascii_lowercase(), &*value.trim().to_ascii_lowercase());
        let number = || value.parse().map(toml::Value::Float).ok();
        let parsed = value.parse().ok().or_else(number).unwrap_or_else(|| value.into());
        let given = Self::deserialize(toml::Table::from_iter([(key.clone(), parsed)]));
        let refusal = |cause| Error::Input(format!("{key} = {value}: {}", explained(&cause)));
        Ok(given.map_err(refusal)?.or(&self))
    }

    /// Lets long calls be ended early, as by Ctrl-C. `question` is called now and then, on the
    /// thread that called the solver. Once it says yes, that call ends with [`Error::Interrupted`]:
    /// a solve after its iteration, and a setup after the step that it is in.
    pub fn interrupt(self, question: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Interrupt::new(Arc::new(question)), ..self }
    }

    /// Runs `work` on as many threads as [`Config::threads`] says. Creating or reading a matrix takes
    /// one thread, unless it is done in here or in a rayon pool of yours.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range, the threads cannot be started, or `work` fails.
    pub fn on_threads<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.check()?;
        Threads::new(self.threads)?.run(work)
    }

    /// The parameters that shape the hierarchy, without those of the machine or of one solve.
    pub(crate) fn of_hierarchy(&self) -> Self {
        Self {
            krylov: None,
            tol: None,
            abs_tol: None,
            max_iter: None,
            restart: None,
            history: None,
            backend: None,
            device: None,
            threads: None,
            cuda_aware_mpi: None,
            matrix_free_levels: None,
            memory_limit: None,
            ..self.clone()
        }
    }

    /// The parameters that must be the same on all ranks.
    pub(crate) fn of_all_ranks(&self) -> Self {
        let Self { krylov, max_iter, restart, history, matrix_free_levels, .. } = *self;
        let (context, interrupt) = Default::default();
        let hierarchy = self.of_hierarchy();
        Self {
            krylov,
            max_iter,
            restart,
            history,
            matrix_free_levels,
            context,
            interrupt,
            ..hierarchy
        }
    }

    /// Refuses values that are out of range or contradict each other.
    pub(crate) fn check(&self) -> Result<()> {
        let positive = |x: f64| x > 0.0 && x.is_finite();
        check("abs-tol", self.abs_tol, |x| x == 0.0 || positive(x), "at least 0")?;
        let excused = |x: f64| x == 0.0 && self.abs_tol > Some(0.0);
        check("tol", self.tol, |x| positive(x) || excused(x), "positive")?;
        check("coarse-degree", self.coarse_degree, |p| p == 1 || p == 2, "1 or 2")?;
        check("gamma", self.gamma, |x| x >= 0.0, "at least 0")?;
        check("damping", self.damping, |x| x > 0.0 && x < 2.0, "between 0 and 2")?;
        check("delta", self.delta, |x| x > 0.0 && x < 1.0, "between 0 and 1")?;
        check("n-cut", self.n_cut, |x| positive(x - 1.0), "greater than 1")?;
        check("dim", self.dim, |n| n == 2 || n == 3, "2 or 3")?;
        check("solves", self.solves, |n| n >= 1, "at least 1")?;
        check("restart", self.restart, |n| n >= 1, "at least 1")?;
        let is_factor = |x: f64| x > 0.0 && x <= 2.0;
        check("over-correction", self.over_correction, is_factor, "above 0, up to 2")?;
        for (name, value) in [
            ("strength", self.strength),
            ("restriction-strength", self.restriction_strength),
            ("drop-tolerance", self.drop_tolerance),
        ] {
            check(name, value, |x| (0.0..1.0).contains(&x), "at least 0 and below 1")?;
        }
        for (name, value, most) in [
            ("pre-sweeps", self.pre_sweeps, 1000),
            ("post-sweeps", self.post_sweeps, 1000),
            ("history", self.history, 64),
            ("neumann-degree", self.neumann_degree, 16),
            ("coarsest-rows", self.coarsest_rows, 16384),
            ("h-star-levels", self.h_star_levels, 8),
        ] {
            check(name, value, |n| n <= most, &format!("at most {most}"))?;
        }
        for (name, value, most) in [
            ("method-levels", self.method_levels, 100),
            ("fields", self.fields, 64),
            ("max-levels", self.max_levels, 100),
            ("coarsest-sweeps", self.coarsest_sweeps, 1000),
            ("threads", self.threads, 4096),
            ("candidates", self.candidates, 4096),
            ("max-candidate-sweeps", self.max_candidate_sweeps, 1_000_000),
        ] {
            check(name, value, |n| (1..=most).contains(&n), &format!("from 1 to {most}"))?;
        }
        if let (Some(min), Some(max)) = (self.min_candidate_sweeps, self.max_candidate_sweeps) {
            require!(
                min <= max,
                "min-candidate-sweeps is {min}, above max-candidate-sweeps, {max}"
            );
        }
        Ok(())
    }
}

/// Only this many characters of an unknown key are compared, which bounds the time for a huge one.
const LONGEST_KEY: usize = 60;

/// Serde's message. For an unknown key, it suggests the nearest key and does not list them all.
fn explained(cause: &toml::de::Error) -> String {
    let message = cause.message().trim_end();
    let rest = message.strip_prefix("unknown field `").unwrap_or_default();
    let Some((unknown, _)) = rest.rsplit_once("`, expected") else { return message.into() };
    let spelled =
        String::from_iter(unknown.to_lowercase().replace('-', "_").chars().take(LONGEST_KEY));
    let likeness = |name: &str| {
        strsim::jaro_winkler(&spelled, name) + f64::from(u8::from(spelled.starts_with(name)))
    };
    let nearest =
        NAMES.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).expect("there are keys");
    format!("unknown field `{unknown}`; did you mean `{}`?", nearest.replace('_', "-"))
}

fn check<T: Copy + fmt::Display>(
    name: &str,
    value: Option<T>,
    allowed: impl Fn(T) -> bool,
    range: &str,
) -> Result<()> {
    match value {
        Some(value) if !allowed(value) => refuse!("{name} is {value}, but must be {range}"),
        _ => Ok(()),
    }
}

#[cfg(feature = "cli")]
pub(crate) fn parse_size(text: &str) -> std::result::Result<u64, String> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size such as 512MiB or 2GB".into())
}

fn deserialize_size<'de, D: Deserializer<'de>>(
    source: D,
) -> std::result::Result<Option<u64>, D::Error> {
    bytesize::ByteSize::deserialize(source).map(|size| Some(size.0))
}
