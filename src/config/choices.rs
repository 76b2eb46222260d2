//! The parameters that are a choice among words.

use std::fmt;

use serde::{Deserialize, Serialize};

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
        /// The hat functions of the mesh's vertices, recovered from the matrix
        Vertex = "vertex",
        /// Geometric adaptive smoothed aggregation
        Asa = "asa",
        /// The continuous finite-element space, and plain aggregation below it
        Conforming = "conforming",
        /// Smoothed aggregation, for ordinary matrices too
        Sa = "sa",
        /// Given geometric levels, and classical ones below them
        Hyga = "hyga",
        /// Neumann approximate ideal restriction, for upwind transport
        Nair = "nair",
        /// Plain aggregation alone
        Aggregation = "aggregation",
        /// Classical Ruge-Stüben coarsening alone
        Classical = "classical",
        /// Block Gauss-Seidel alone, in the order of the flow if there is one
        GaussSeidel = "gauss-seidel",
        /// The inverses of the diagonal blocks alone, as a baseline
        BlockJacobi = "block-jacobi",
        /// Discontinuous functions of low degree under block ILU(0), for the Jacobians of flows
        Discontinuous = "discontinuous",
        /// A sparse LU factorisation with pivoting, on the host; the last resort
        Direct = "direct",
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
    /// How a level is smoothed. All but the point smoother take an element or aggregate as a block.
    Smoother {
        /// Damped block Jacobi
        Jacobi = "jacobi",
        /// Chebyshev's polynomial over block Jacobi; the sweeps are its degree
        Chebyshev = "chebyshev",
        /// Block Gauss-Seidel
        GaussSeidel = "gauss-seidel",
        /// Gauss-Seidel on single unknowns
        PointGaussSeidel = "point-gauss-seidel",
        /// Block ILU(0)
        Ilu = "ilu",
        /// Overlapping multiplicative Schwarz with block ILU(0), and Gauss-Seidel on coarse levels
        Schwarz = "schwarz",
        /// Jacobi on the fine points of a C/F splitting
        FJacobi = "f-jacobi",
        /// Exact solves on lines of stretched elements, and Gauss-Seidel on coarse levels
        Lines = "lines",
        /// Those lines, and exact solves on the two elements of each face
        FacePatches = "face-patches",
        /// Those lines, and exact solves on the elements around each edge; needs the method vertex
        EdgePatches = "edge-patches",
        /// Those lines, and exact solves on the elements around each vertex; needs the method vertex
        VertexPatches = "vertex-patches",
    }
}

impl Smoother {
    /// Whether it relaxes several elements at a time. Such a smoother is for the finest level.
    pub(crate) fn has_patches(self) -> bool {
        use Smoother::{EdgePatches, FacePatches, Lines, Schwarz, VertexPatches};
        matches!(self, Schwarz | Lines | FacePatches | EdgePatches | VertexPatches)
    }
}

choices! {
    /// The way that Gauss-Seidel and the smoothers on patches go through a level.
    SweepDirection {
        /// Forward before the coarse correction, and backward after it
        Alternating = "alternating",
        /// Always forward
        Forward = "forward",
        /// Always backward
        Backward = "backward",
        /// Forward and backward in every sweep
        Symmetric = "symmetric",
    }
}

choices! {
    /// The order in which Gauss-Seidel and ILU take the blocks.
    SweepOrder {
        /// Multicolour on a GPU; on the CPU, long runs of the natural order, in colours; under the
        /// method discontinuous, ILU takes the order that discards the least fill
        Auto = "auto",
        /// As the matrix has them, which leaves little to do in parallel
        Natural = "natural",
        /// In colours, within which no two blocks are coupled
        Multicolour = "multicolour",
    }
}

choices! {
    /// How often a cycle visits the coarse levels.
    Cycle {
        /// Once
        V = "v",
        /// Twice from each level
        W = "w",
        /// From each level with an F-cycle and then a V-cycle
        F = "f",
    }
}

choices! {
    /// The iteration around the preconditioner.
    Krylov {
        /// CG where the matrix and the cycle are symmetric, BiCGStab where rows are rescaled steeply, and
        /// GMRES otherwise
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
