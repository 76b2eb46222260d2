//! The command-line options of a model problem.

use std::path::PathBuf;
use std::str::FromStr;

use super::dg::{BasisKind, Flux, Polynomials};
use super::mesh::Shape;
use crate::error::require;

/// A model problem.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Model {
    /// Diffusion, with the solution exp(sin πx sin πy sin πz) - 1
    Poisson,
    /// The same solution under a constant flow as well
    ConvectionDiffusion,
    /// Pure transport past an absorbing inset
    Transport,
    /// Diffusion with a coefficient that jumps by up to six orders in a checkerboard
    Checkerboard,
    /// Flow from left to right through a log-normal random medium
    Lognormal,
    /// The same with the medium clipped to two values
    ClippedLognormal,
    /// The same flow through synthetic layers that span twelve orders
    Layered,
    /// Diffusion in a 1 x 1 x 100 box whose vertices are moved at random
    PerturbedCube,
    /// Reaction and diffusion in a box whose cells widen along each axis
    StretchedCube,
    /// Diffusion in three quarters of a disc
    Disc,
    /// Diffusion in a ball with a slot
    SlottedSphere,
    /// The Jacobian of an implicit step of compressible flow
    Euler,
    /// Stokes flow, with a pressure of one degree less
    Stokes,
}

impl Model {
    /// Whether the model has a built-in mesh with a curved boundary, in place of a box.
    pub(super) fn is_round(self) -> bool {
        matches!(self, Self::Disc | Self::SlottedSphere)
    }
}

/// A discretisation.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Scheme {
    /// Discontinuous Galerkin
    Dg,
    /// Continuous linear or multilinear elements
    Continuous,
    /// Finite volumes with two-point fluxes
    FiniteVolume,
}

/// The velocity, in coordinates from 0 to 1. In 3D each curved flow also rises steadily.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Flow {
    /// Constant
    Straight,
    /// (cos² πy, cos² πx)
    Wave,
    /// (y⁴, cos² πx/2)
    Bend,
    /// (sin πx cos πy, -cos πx sin πy), whose lines are closed
    Vortex,
}

/// The continuous functions of a DG problem on the Dirichlet boundary.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum ConformingBoundary {
    /// They are free there, and the penalty holds them
    Weak,
    /// They vanish there
    Zero,
}

/// A model problem and its discretisation.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Model")]
pub struct ModelOptions {
    /// The problem
    #[arg(value_name = "NAME")]
    pub(super) model: Model,
    /// A Gmsh mesh (MSH 2.2 or 4.1) in place of the model's box
    #[arg(long, value_name = "FILE", conflicts_with_all = ["shape", "cells"])]
    pub(super) mesh: Option<PathBuf>,
    /// The elements of the box (default: hex, or quad with --dim 2)
    #[arg(long)]
    pub(super) shape: Option<Shape>,
    /// The squares or cubes along each side of the box (default: 64 in 2D, 16 in 3D, and 60 for
    /// layered and the two cubes)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) cells: Option<u16>,
    /// Halve the edges of a simplex mesh this often; hyga gets the coarser meshes (default: 0; 3
    /// for disc, 2 for slotted-sphere)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..=14))]
    pub(super) refine: Option<u8>,
    /// The discretisation (default: dg; finite-volume for layered, continuous for the two cubes, disc and slotted-sphere)
    #[arg(long)]
    scheme: Option<Scheme>,
    /// The degree of the polynomials, 1 to 8 (default: 1, and 2 for stokes)
    #[arg(long, value_name = "P", value_parser = clap::value_parser!(u8).range(1..=8))]
    pub(super) degree: Option<u8>,
    /// The polynomials on quadrilaterals, hexahedra and prisms (default: tensor)
    #[arg(long)]
    pub(super) space: Option<Polynomials>,
    /// The basis of each element (default: nodal)
    #[arg(long)]
    pub(super) basis: Option<BasisKind>,
    /// The continuous space for the method conforming (default: zero for baumann-oden, else weak)
    #[arg(long, value_name = "KIND")]
    pub(super) conforming_boundary: Option<ConformingBoundary>,
    /// The flux of the diffusion (default: ldg for convection-diffusion, else sipg)
    #[arg(long)]
    pub(super) flux: Option<Flux>,
    /// α in the penalty α k p(p + d - 1) |F| / |T| (default: 2, and 0.5 for ldg)
    #[arg(long, value_name = "ALPHA")]
    pub(super) penalty: Option<f64>,
    /// convection-diffusion: the Péclet number, from 0 to inf (default: 100)
    #[arg(long, value_name = "PE")]
    pub(super) peclet: Option<f64>,
    /// euler: the Mach number, from 0.001 to 2 (default: 0.3)
    #[arg(long, value_name = "M")]
    pub(super) mach: Option<f64>,
    /// transport: the angle of the flow, in radians (default: 3π/16)
    #[arg(long, value_name = "X")]
    pub(super) angle: Option<f64>,
    /// transport, convection-diffusion and euler: the velocity (default: straight)
    #[arg(long)]
    pub(super) flow: Option<Flow>,
    /// stretched-cube: the widest cell over the narrowest, along each axis (default: 1,5,10)
    #[arg(long, value_name = "X,Y,Z", value_delimiter = ',')]
    pub(super) stretch: Vec<f64>,
    /// stretched-cube: σ in u/σ - Δu = 0 (default: 1000)
    #[arg(long, value_name = "SIGMA")]
    pub(super) reaction: Option<f64>,
    /// Random media: the variance of log k (default: 8)
    #[arg(long, value_name = "X")]
    pub(super) variance: Option<f64>,
    /// Random media: the correlation length, over the length of the domain (default: 4 cells)
    #[arg(long, value_name = "X")]
    pub(super) correlation_length: Option<f64>,
    /// Random media, layered and perturbed-cube: the seed of the realisation (default: 0)
    #[arg(long, value_name = "N")]
    pub(super) field_seed: Option<u64>,
    /// Give u on a boundary group; faces that no option names then get a Neumann condition
    #[arg(long, value_name = "GROUP[=VALUE]")]
    pub(super) dirichlet: Vec<Setting>,
    /// Give the flux k ∂u/∂n on a boundary group
    #[arg(long, value_name = "GROUP[=VALUE]")]
    pub(super) neumann: Vec<Setting>,
    /// Give the u that the flow carries in through a boundary group
    #[arg(long, value_name = "GROUP=VALUE")]
    pub(super) inflow: Vec<Setting>,
    /// Set the diffusion coefficient, or for transport the absorption, in a group of elements
    #[arg(long, value_name = "GROUP=VALUE")]
    pub(super) coefficient: Vec<Setting>,
}

/// A physical group, by name or number, and perhaps a value for it.
#[derive(Clone, Debug)]
pub(super) struct Setting {
    pub group: String,
    pub value: Option<f64>,
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((group, value)) = text.rsplit_once('=') else {
            return Ok(Self { group: text.into(), value: None });
        };
        match value.trim().parse::<f64>() {
            Ok(value) if value.is_finite() => Ok(Self { group: group.into(), value: Some(value) }),
            _ => Err(format!("{value:?} is not a finite number")),
        }
    }
}

impl ModelOptions {
    pub(super) fn scheme(&self) -> Scheme {
        self.scheme.unwrap_or(match self.model {
            Model::Layered => Scheme::FiniteVolume,
            Model::PerturbedCube | Model::StretchedCube | Model::Disc | Model::SlottedSphere => {
                Scheme::Continuous
            }
            _ => Scheme::Dg,
        })
    }

    /// Refuses values out of range, and options that the model would ignore.
    pub(super) fn check(&self) -> crate::Result<()> {
        let random = matches!(self.model, Model::Lognormal | Model::ClippedLognormal);
        let transport = self.model == Model::Transport;
        let seeded = random || matches!(self.model, Model::Layered | Model::PerturbedCube);
        let (euler, stokes) = (self.model == Model::Euler, self.model == Model::Stokes);
        let diffusive = !(transport || euler || stokes) && self.peclet != Some(f64::INFINITY);
        let flowing = matches!(self.model, Model::Transport | Model::ConvectionDiffusion)
            && self.peclet != Some(0.0);
        let dg = self.scheme() == Scheme::Dg;
        let has_flux = dg && !(transport || euler || stokes);
        let round = self.model.is_round();
        let stretched = self.model == Model::StretchedCube;
        let straight = self.flow.is_none_or(|flow| flow == Flow::Straight);
        require!(dg || !(flowing || euler || stokes), "a flow needs --scheme dg");
        for (flag, given, applies) in [
            ("mesh", self.mesh.is_some(), !round),
            ("shape", self.shape.is_some(), !round),
            ("cells", self.cells.is_some(), !round),
            ("degree", self.degree.is_some(), dg),
            ("space", self.space.is_some(), dg),
            ("basis", self.basis.is_some(), dg),
            ("conforming-boundary", self.conforming_boundary.is_some(), dg && !euler && !stokes),
            ("flow", self.flow.is_some(), flowing || euler),
            ("mach", self.mach.is_some(), euler),
            ("stretch", !self.stretch.is_empty(), stretched && self.mesh.is_none()),
            ("reaction", self.reaction.is_some(), stretched),
            ("peclet", self.peclet.is_some(), self.model == Model::ConvectionDiffusion),
            ("angle", self.angle.is_some(), transport && straight),
            ("variance", self.variance.is_some(), random),
            ("correlation-length", self.correlation_length.is_some(), random),
            ("field-seed", self.field_seed.is_some(), seeded),
            ("flux", self.flux.is_some(), has_flux),
            (
                "penalty",
                self.penalty.is_some(),
                stokes || has_flux && self.flux != Some(Flux::BaumannOden),
            ),
            ("dirichlet", !self.dirichlet.is_empty(), diffusive),
            ("neumann", !self.neumann.is_empty(), diffusive),
            ("inflow", !self.inflow.is_empty(), flowing),
            ("coefficient", !self.coefficient.is_empty(), diffusive || transport),
        ] {
            require!(applies || !given, "--{flag} does not apply to this problem");
        }
        let ranges = [
            ("peclet", self.peclet, 0.0, f64::INFINITY),
            ("mach", self.mach, 1e-3, 2.0),
            ("angle", self.angle, -7.0, 7.0),
            ("variance", self.variance, 0.0, 100.0),
            ("correlation-length", self.correlation_length, 1e-9, 1.0),
            ("penalty", self.penalty, 0.0, 1e12),
            ("reaction", self.reaction, 1e-12, f64::INFINITY),
        ];
        let stretches = self.stretch.iter().map(|&ratio| ("stretch", Some(ratio), 1e-3, 1e3));
        for (flag, value, low, high) in ranges.into_iter().chain(stretches) {
            let Some(value) = value else { continue };
            let is_valid = (low..=high).contains(&value);
            require!(is_valid, "--{flag} is {value}, but must be from {low} to {high}");
        }
        require!(self.stretch.len() <= 3, "--stretch takes one number for each axis");
        require!(
            self.flow != Some(Flow::Vortex) || diffusive || euler,
            "the lines of --flow vortex are closed, so it needs diffusion"
        );
        for (flag, settings) in [("inflow", &self.inflow), ("coefficient", &self.coefficient)] {
            for Setting { group, value } in settings {
                require!(value.is_some(), "--{flag} {group} needs a value, as in {group}=1");
            }
        }
        require!(
            self.flux != Some(Flux::BaumannOden) || self.degree >= Some(2),
            "the Baumann-Oden method is unstable at degree 1; use --degree 2 or more"
        );
        require!(!stokes || self.degree != Some(1), "stokes needs --degree 2 or more");
        Ok(())
    }
}
