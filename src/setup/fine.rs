//! The level that is being coarsened, with what its coarsening and its smoother both need.

use std::sync::{Arc, OnceLock};

use crate::backend::{Budget, Factorised, Numeric, Power, numeric};
use crate::error::refuse;
use crate::interrupt::Interrupt;
use crate::matrix::{
    Arrangement, Cut, Graph, Hints, Jagged, Matrix, Order, Overlap, SingularBlock, Splitting,
};
use crate::random::Seed;
use crate::{Error, Precision, Result};

/// A few power iterations can fall 40% short of the spectral radius `ρ` of a coarse level, and the
/// smoother diverges once `ωρ` passes 2. So the method always goes on for this many.
const SAFEGUARD_ITERATIONS: usize = 20;

/// The most that `ωρ` may be, with `ρ` from all those iterations.
const SAFEGUARD_LIMIT: f64 = 1.7;

/// What holds for all levels of one setup.
pub struct Settings {
    /// The precision of the cycle.
    pub precision: Precision,
    pub order: Order,
    /// Whether the backend can sweep over tiles.
    pub tiles: bool,
    pub seed: Seed,
    /// `ωρ` of block Jacobi, with `ρ` estimated by so many power iterations.
    pub damping: f64,
    pub power_iterations: usize,
    /// The dimension of the mesh, if the user has given it.
    pub given_dimension: Option<usize>,
    /// The dimension in use, once a method has needed it.
    pub dimension: OnceLock<usize>,
    pub budget: Option<Budget>,
    pub interrupt: Interrupt,
}

pub struct Fine {
    pub operator: Matrix,
    pub depth: usize,
    /// See [`Matrix::diagonal_scaling`].
    pub scaling: Vec<f64>,
    /// The order and scale of the splitting and the transfer, if they are not the operator's.
    pub arrangement: Option<Arc<Arrangement>>,
    /// The elements that Gauss-Seidel takes first and last, if it is to cross ranks.
    pub cut: Option<Cut>,
    /// Whether the operator is known to be symmetric, up to the round-off of `f64`.
    pub symmetric: bool,
    pub settings: Arc<Settings>,
    splitting: OnceLock<Splitting>,
    jacobi: OnceLock<Jacobi>,
}

/// Damped block Jacobi: `x ← x + ωD⁻¹(b - Ax)`.
pub struct Jacobi {
    /// `D⁻¹`.
    pub inverse: Matrix,
    /// `ω`.
    pub damping: f64,
    /// The spectral radius of `D⁻¹A`, estimated from below.
    pub radius: f64,
}

impl Jacobi {
    /// A bound on the spectral radius. A polynomial grows fast beyond its interval, so it has a margin.
    pub fn bound(&self) -> f64 {
        1.1 * self.radius
    }
}

impl Fine {
    pub fn new(operator: Matrix, scaling: Vec<f64>, depth: usize, settings: Arc<Settings>) -> Self {
        let (arrangement, cut, symmetric, splitting, jacobi) = Default::default();
        Self { operator, depth, scaling, arrangement, cut, symmetric, settings, splitting, jacobi }
    }

    /// The backend that holds the operator.
    pub fn numeric(&self) -> &dyn Numeric {
        numeric(&self.operator)
    }

    /// The operator with so many `layers` of other ranks' elements around it, where the operator is.
    pub fn overlap(&self, layers: usize) -> Result<Overlap> {
        Overlap::by(&self.operator, layers, |border| {
            self.numeric().bordered(&self.operator, border)
        })
    }

    /// The same level with its operator on the host.
    pub fn on_host(&self) -> Result<Self> {
        let fine = Self::new(
            self.operator.on_host()?,
            self.scaling.clone(),
            self.depth,
            self.settings.clone(),
        );
        Ok(Self { arrangement: self.arrangement.clone(), symmetric: self.symmetric, ..fine })
    }

    /// The dimension of the mesh. The first method that asks settles it, by its `estimate` unless
    /// the user has given it.
    pub fn dimension(&self, estimate: impl FnOnce() -> Result<usize>) -> Result<usize> {
        let Settings { dimension, given_dimension, .. } = &*self.settings;
        let found = dimension.get().copied().or(*given_dimension).map_or_else(estimate, Ok)?;
        Ok(*dimension.get_or_init(|| found))
    }

    /// The graph of the blocks. The user's faces are those of the finest level.
    pub fn graph(&self, hints: &Hints) -> Result<Graph> {
        log::info!("building the element graph");
        let faces = hints.faces.as_deref().filter(|_| self.depth == 0);
        Graph::of_elements(&self.operator, &self.scaling, faces)
    }

    /// `D⁻¹`.
    pub fn inverse(&self) -> Result<Matrix> {
        match self.jacobi.get() {
            Some(jacobi) => Ok(jacobi.inverse.clone()),
            None => self.operator.inverse_diagonal().map_err(|block| self.singular(block)),
        }
    }

    /// The arranged operator as `L + D + U`.
    pub fn splitting(&self) -> Result<&Splitting> {
        if let Some(splitting) = self.splitting.get() {
            return Ok(splitting);
        }
        let splitting = self.split(&self.operator)?.map_err(|block| self.singular(block))?;
        Ok(self.splitting.get_or_init(|| splitting))
    }

    /// The same for sweeps alone, whose triangles may be tiled.
    pub fn splitting_for_sweeps(&self) -> Result<Splitting> {
        let (Self { operator, settings, .. }, arrangement) = (self, self.arrangement.as_deref());
        let may_tile = settings.tiles
            && self.splitting.get().is_none()
            && operator.pattern.rows.max_size() > 1;
        let tiled = may_tile.then(|| match settings.precision {
            Precision::F32 => {
                Splitting::tiled::<f32>(operator, arrangement, &|| self.runs(operator))
            }
            Precision::F64 => {
                Splitting::tiled::<f64>(operator, arrangement, &|| self.runs(operator))
            }
        });
        tiled.flatten().map_or_else(|| self.splitting().cloned(), Ok)
    }

    /// Splits `matrix`, which is the operator in these or other blocks, as the settings say.
    pub fn split(&self, matrix: &Matrix) -> Factorised<Splitting> {
        numeric(matrix).split(
            matrix,
            self.arrangement.as_deref(),
            self.runs(matrix),
            self.settings.precision,
        )
    }

    /// The order of the sweeps over such a matrix.
    fn runs(&self, matrix: &Matrix) -> Jagged<u32> {
        let arrangement = self.arrangement.as_deref();
        let pattern = arrangement.map_or(&matrix.pattern, |arranged| &arranged.pattern);
        let mut runs = self.settings.order.runs(&pattern.blocks, matrix.nonzeros());
        if let Some((cut, arranged)) = self.cut.as_ref().zip(arrangement) {
            runs = cut.reorder(&runs, &arranged.numbers);
        }
        runs
    }

    pub fn singular(&self, SingularBlock(block): SingularBlock) -> Error {
        match self.depth {
            0 => Error::singular_block(block),
            depth => Error::Input(format!(
                "diagonal block {block} of level {depth} is singular; the matrix is singular there, \
                 or indefinite"
            )),
        }
    }

    pub fn singular_pivot(&self, SingularBlock(block): SingularBlock) -> Error {
        Error::Input(format!(
            "ILU(0) meets a singular pivot at block {block} of level {}; try another smoother",
            self.depth
        ))
    }

    /// Names a singular element if there is one, since every patch of it is singular too.
    pub fn singular_patch(&self, SingularBlock(element): SingularBlock) -> Error {
        self.inverse().err().unwrap_or_else(|| {
            Error::Input(format!(
                "the patch around element {element} is singular; try another smoother"
            ))
        })
    }

    /// `ω` is the damping over a rough estimate of the spectral radius, or less if that is unsafe.
    pub fn jacobi(&self) -> Result<&Jacobi> {
        if let Some(jacobi) = self.jacobi.get() {
            return Ok(jacobi);
        }
        let Settings { damping, power_iterations: few, .. } = &*self.settings;
        let steps = [few.saturating_add(1), SAFEGUARD_ITERATIONS.saturating_sub(*few)];
        let found = self.numeric().jacobi_inverse(&self.operator, self.power(), steps)?;
        let (inverse, radii) = found.map_err(|block| self.singular(block))?;
        // The eigenvalues of D⁻¹A have the mean 1.
        let [rough, radius] = radii.map(|x| x.max(1.0));
        let damping = (damping / rough).min(SAFEGUARD_LIMIT.max(*damping) / radius);
        Ok(self.jacobi.get_or_init(|| Jacobi { inverse, damping, radius }))
    }

    /// The power method on this level.
    pub fn power(&self) -> Power<'_> {
        let seed = self.operator.ranks().seed(self.settings.seed.branch(2).branch(self.depth));
        Power { scaling: &self.scaling, seed }
    }

    /// Refuses vectors of the user's that do not fit this level.
    pub fn check_near_null(&self, vectors: &[Vec<f64>]) -> Result<()> {
        let (rows, depth) = (self.operator.rows(), self.depth);
        match vectors.iter().find(|vector| vector.len() != rows) {
            Some(vector) => refuse!(
                "a near-null vector has {} entries, but level {depth}, which uses it, has {rows} rows",
                vector.len()
            ),
            None => Ok(()),
        }
    }
}
