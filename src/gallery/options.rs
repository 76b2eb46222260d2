//! What the user says of a model problem.

use std::path::PathBuf;
use std::str::FromStr;

use super::dg::{BasisKind, Flux, Polynomials};
use super::mesh::Shape;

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
    /// The squares or cubes along each side of the box (default: 64 in 2D, 16 in 3D)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) cells: Option<u16>,
    /// The degree of the polynomials, 1 to 6
    #[arg(long, value_name = "P", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=6))]
    pub(super) degree: u8,
    /// The polynomials on quadrilaterals and hexahedra
    #[arg(long, default_value = "tensor")]
    pub(super) space: Polynomials,
    /// The basis of each element
    #[arg(long, default_value = "nodal")]
    pub(super) basis: BasisKind,
    /// The flux of the diffusion (default: ldg for convection-diffusion, else sipg)
    #[arg(long)]
    pub(super) flux: Option<Flux>,
    /// α in the penalty α k p(p + d - 1) |F| / |T| (default: 2, and 0.5 for ldg)
    #[arg(long, value_name = "ALPHA")]
    pub(super) penalty: Option<f64>,
    /// convection-diffusion: the Péclet number, from 0 to inf (default: 100)
    #[arg(long, value_name = "PE")]
    pub(super) peclet: Option<f64>,
    /// transport: the angle of the flow, in radians (default: 3π/16)
    #[arg(long, value_name = "X")]
    pub(super) angle: Option<f64>,
    /// Random media: the variance of log k (default: 8)
    #[arg(long, value_name = "X")]
    pub(super) variance: Option<f64>,
    /// Random media: the correlation length, over the length of the domain (default: 4 cells)
    #[arg(long, value_name = "X")]
    pub(super) correlation_length: Option<f64>,
    /// Random media: the seed of the realisation (default: 0)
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
    /// Refuses values out of range, and options that the model would ignore.
    pub(super) fn check(&self) -> crate::Result<()> {
        use crate::error::require;

        let random = matches!(self.model, Model::Lognormal | Model::ClippedLognormal);
        let diffusive = self.model != Model::Transport && self.peclet != Some(f64::INFINITY);
        let flowing = matches!(self.model, Model::Transport | Model::ConvectionDiffusion)
            && self.peclet != Some(0.0);
        for (flag, given, applies) in [
            ("peclet", self.peclet.is_some(), self.model == Model::ConvectionDiffusion),
            ("angle", self.angle.is_some(), self.model == Model::Transport),
            ("variance", self.variance.is_some(), random),
            ("correlation-length", self.correlation_length.is_some(), random),
            ("field-seed", self.field_seed.is_some(), random),
            ("flux", self.flux.is_some(), self.model != Model::Transport),
            (
                "penalty",
                self.penalty.is_some(),
                self.model != Model::Transport && self.flux != Some(Flux::BaumannOden),
            ),
            ("dirichlet", !self.dirichlet.is_empty(), diffusive),
            ("neumann", !self.neumann.is_empty(), diffusive),
            ("inflow", !self.inflow.is_empty(), flowing),
            (
                "coefficient",
                !self.coefficient.is_empty(),
                diffusive || self.model == Model::Transport,
            ),
        ] {
            require!(applies || !given, "--{flag} does not apply to this problem");
        }
        for (flag, value, range) in [
            ("peclet", self.peclet, 0.0..=f64::INFINITY),
            ("angle", self.angle, -7.0..=7.0),
            ("variance", self.variance, 0.0..=100.0),
            ("correlation-length", self.correlation_length, 1e-9..=1.0),
            ("penalty", self.penalty, 0.0..=1e12),
        ] {
            let (value, (low, high)) =
                (value.unwrap_or(*range.start()), range.clone().into_inner());
            require!(
                range.contains(&value),
                "--{flag} is {value}, but must be from {low} to {high}"
            );
        }
        for (flag, settings) in [("inflow", &self.inflow), ("coefficient", &self.coefficient)] {
            for Setting { group, value } in settings {
                require!(value.is_some(), "--{flag} {group} needs a value, as in {group}=1");
            }
        }
        require!(
            self.flux != Some(Flux::BaumannOden) || self.degree >= 2,
            "the Baumann-Oden method is unstable at degree 1; use --degree 2 or more"
        );
        Ok(())
    }
}
