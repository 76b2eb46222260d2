//! Every parameter of the solver: one table gives the builder, the TOML keys and the flags.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::error::{refuse, require};
use crate::{Error, Result};

/// Defines an enum whose variants have one name in TOML, JSON, flags and messages.
macro_rules! choices {
    ($(#[$doc:meta])* $name:ident { $($(#[$help:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
        #[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
        #[non_exhaustive]
        pub enum $name {
            $(
                $(#[$help])*
                #[serde(rename = $word)]
                #[cfg_attr(feature = "cli", value(name = $word))]
                $variant,
            )+
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)+ })
            }
        }
    };
}

choices! {
    /// How the preconditioner is built.
    Method {
        /// Let the solver choose
        Auto = "auto",
        /// Geometric adaptive smoothed aggregation
        Asa = "asa",
        /// The inverses of the diagonal blocks alone, as a baseline
        BlockJacobi = "block-jacobi",
    }
}

choices! {
    /// A set of defaults that stays the same in every release.
    Preset {
        /// Adaptive smoothed aggregation with the values of Pan, Lindsey and Persson
        Paper = "paper",
    }
}

choices! {
    /// The iteration around the preconditioner.
    Krylov {
        /// CG where the matrix and the cycle are symmetric, and GMRES otherwise
        Auto = "auto",
        /// Conjugate gradients
        Cg = "cg",
        /// Restarted flexible GMRES
        Gmres = "gmres",
        /// BiCGStab
        Bicgstab = "bicgstab",
        /// The cycle alone
        None = "none",
    }
}

choices! {
    /// Where the solve runs. Setup always runs on the CPU.
    Backend {
        /// A GPU if one can be used, and the CPU otherwise
        Auto = "auto",
        /// The CPU, with threads and SIMD
        Cpu = "cpu",
        /// An NVIDIA GPU
        Cuda = "cuda",
    }
}

choices! {
    /// The precision of the preconditioner. The Krylov method and the residual are always `f64`.
    Precision {
        /// Double precision
        F64 = "f64",
        /// Single precision, for half the memory and traffic
        F32 = "f32",
    }
}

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
        #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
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
        }

        impl Config {
            $(
                $(#[doc = $doc])+
                pub fn $name(self, $name: $type) -> Self {
                    Self { $name: Some($name), ..self }
                }
            )+

            /// These parameters, with those of `fallback` where they are not set.
            pub fn or(self, fallback: &Self) -> Self {
                Self { $($name: self.$name.or(fallback.$name),)+ }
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

parameters! {
    /// How the preconditioner is built (default: auto)
    [help_heading = SOLVE] method: Method,
    /// Take the parameters that are not set from a fixed set
    [help_heading = SOLVE] preset: Preset,
    /// The iteration around the preconditioner (default: auto)
    [help_heading = SOLVE] krylov: Krylov,
    /// The relative residual ‖b − Ax‖₂ / ‖b‖₂ to reach (default: 1e-8)
    [help_heading = SOLVE] tol: f64,
    /// The most iterations (default: 1000)
    [help_heading = SOLVE, value_name = "N"] max_iter: usize,
    /// The iterations between restarts of GMRES
    [help_heading = SOLVE, value_name = "N"] restart: usize,
    /// The seed of all random choices (default: 0)
    [help_heading = SOLVE, value_name = "N"] seed: u64,

    /// Where the solve runs (default: auto)
    [help_heading = MACHINE] backend: Backend,
    /// The number of the GPU (default: 0)
    [help_heading = MACHINE, value_name = "N"] device: usize,
    /// The number of CPU threads (default: all cores)
    [help_heading = MACHINE, value_name = "N"] threads: usize,
    /// The precision of the preconditioner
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
    /// Smoothing sweeps before the coarse correction
    [help_heading = MULTIGRID, value_name = "N"] pre_sweeps: usize,
    /// Smoothing sweeps after the coarse correction
    [help_heading = MULTIGRID, value_name = "N"] post_sweeps: usize,
    /// The damping of block Jacobi, times the estimated spectral radius of D⁻¹A
    [help_heading = MULTIGRID, value_name = "X"] damping: f64,
    /// Power iterations for that estimate
    [help_heading = MULTIGRID, value_name = "N"] power_iterations: usize,
    /// The number of random candidate vectors
    [help_heading = MULTIGRID, value_name = "N"] candidates: usize,
    /// Candidates have stagnated when a sweep shrinks them by a factor below 1 + gamma
    [help_heading = MULTIGRID, value_name = "X"] gamma: f64,
    /// The fewest smoothing sweeps on the candidates of a level
    [help_heading = MULTIGRID, value_name = "N"] min_candidate_sweeps: usize,
    /// The most smoothing sweeps on the candidates of the finest level
    [help_heading = MULTIGRID, value_name = "N"] max_candidate_sweeps: usize,
    /// The most smoothing sweeps on the candidates of each coarse level; this overrides the fewest
    [help_heading = MULTIGRID, value_name = "N"] coarse_candidate_sweeps: usize,
    /// On an h level, an aggregate keeps one mode for this many unknowns
    [help_heading = MULTIGRID, value_name = "X"] n_cut: f64,
    /// The number of h* levels, which coarsen within each element, before the first h level
    [help_heading = MULTIGRID, value_name = "N"] h_star_levels: usize,
    /// On an h* level, an element keeps the modes whose singular value exceeds delta times the
    /// largest
    [help_heading = MULTIGRID, value_name = "X"] delta: f64,
    /// A level with at most this many rows is solved directly
    [help_heading = MULTIGRID, value_name = "N"] coarsest_rows: usize,
}

impl Config {
    /// No parameter set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads parameters from TOML. The keys are the methods' names with hyphens: `max-iter = 50`.
    ///
    /// # Errors
    ///
    /// If the text is not TOML, or has an unknown key or a value of the wrong type.
    pub fn from_toml(text: &str) -> Result<Self> {
        toml::from_str(text).map_err(|cause| Error::Input(cause.to_string().trim_end().into()))
    }

    /// Refuses values that are out of range or contradict each other.
    pub(crate) fn check(&self) -> Result<()> {
        let positive = |x: f64| x > 0.0 && x.is_finite();
        check("tol", self.tol, positive, "positive")?;
        check("gamma", self.gamma, |x| x >= 0.0, "at least 0")?;
        check("damping", self.damping, |x| x > 0.0 && x < 2.0, "between 0 and 2")?;
        check("delta", self.delta, |x| x > 0.0 && x < 1.0, "between 0 and 1")?;
        check("n-cut", self.n_cut, |x| positive(x - 1.0), "greater than 1")?;
        check("dim", self.dim, |n| n == 2 || n == 3, "2 or 3")?;
        check("restart", self.restart, |n| n >= 1, "at least 1")?;
        for (name, value, most) in [
            ("threads", self.threads, 4096),
            ("candidates", self.candidates, 4096),
            ("max-candidate-sweeps", self.max_candidate_sweeps, 1_000_000),
        ] {
            check(name, value, |n| (1..=most).contains(&n), &format!("from 1 to {most}"))?;
        }
        check("coarsest-rows", self.coarsest_rows, |n| n <= 16384, "at most 16384")?;
        check("h-star-levels", self.h_star_levels, |n| n <= 8, "at most 8")?;
        if let (Some(min), Some(max)) = (self.min_candidate_sweeps, self.max_candidate_sweeps) {
            require!(
                min <= max,
                "min-candidate-sweeps is {min}, above max-candidate-sweeps, {max}"
            );
        }
        require!(
            (self.pre_sweeps, self.post_sweeps) != (Some(0), Some(0)),
            "pre-sweeps and post-sweeps are both 0, but a cycle needs a sweep"
        );
        Ok(())
    }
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
fn parse_size(text: &str) -> std::result::Result<u64, String> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size such as 512MiB or 2GB".into())
}

fn deserialize_size<'de, D: Deserializer<'de>>(
    source: D,
) -> std::result::Result<Option<u64>, D::Error> {
    bytesize::ByteSize::deserialize(source).map(|size| Some(size.0))
}
