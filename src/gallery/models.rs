//! The equations of the model problems.

use std::f64::consts::PI;

use glam::DVec3;

use super::dg::stokes;
use super::equation::{Boundary, Condition, Equation, Field};
use super::mesh::Mesh;
use super::options::{Flow, Model, ModelOptions, Setting};
use super::random_field::RandomField;
use crate::Result;
use crate::error::require;
use crate::random::Seed;

/// The coefficient by the parities of a tile's position (Bastian, Blatt and Scheichl, example 4.1).
const CHECKERBOARD: [f64; 8] = [20.0, 0.002, 0.2, 2000.0, 1000.0, 0.001, 0.1, 10.0];
/// A vertex within this fraction of the box's length from one of its sides lies on that side.
const ON_SIDE: f64 = 1e-9;

/// The equation on this mesh, and its solution where that is known.
pub fn equation(options: &ModelOptions, mesh: &Mesh) -> Result<(Equation, Option<Field>)> {
    let (dimension, (low, high)) = (mesh.dimension(), mesh.bounds());
    // Patterns of coefficients stretch over the box around the mesh.
    let relative =
        move |point: DVec3| (point - low) / (high - low).max(DVec3::splat(f64::MIN_POSITIVE));
    let centres = || mesh.cells.iter().map(|cell| relative(mesh.centre(cell)));
    let mut equation = Equation {
        diffusion: None,
        velocity: None,
        absorption: None,
        source: Box::new(|_| 0.0),
        boundary_value: Box::new(|_| 0.0),
        boundary_flux: Box::new(|_| DVec3::ZERO),
        conditions: vec![Condition { kind: Boundary::Dirichlet, value: None }; mesh.boundary.len()],
    };
    let velocity = move |straight: DVec3| {
        let flow = options.flow.unwrap_or(Flow::Straight);
        move |point| match flow {
            Flow::Straight => straight,
            _ => curved(flow, relative(point), high - low),
        }
    };
    let mut solution = None;
    match options.model {
        Model::Poisson | Model::ConvectionDiffusion => {
            let peclet =
                options.peclet.unwrap_or(if options.model == Model::Poisson { 0.0 } else { 100.0 });
            let direction =
                DVec3::new(1.0, 2.0, if dimension == 3 { 3.0 } else { 0.0 }).normalize();
            let (k, b) = if peclet == 0.0 { (1.0, DVec3::ZERO) } else { (2.0 / peclet, direction) };
            let b = velocity(b);
            let exact = move |point| manufactured(point, dimension);
            equation.diffusion = (k > 0.0).then(|| vec![k; mesh.cells.len()]);
            equation.velocity = (peclet > 0.0).then(|| Box::new(b) as Field<DVec3>);
            equation.source = Box::new(move |point| {
                let (_, gradient, laplacian) = exact(point);
                b(point).dot(gradient) - k * laplacian
            });
            equation.boundary_value = Box::new(move |point| exact(point).0);
            equation.boundary_flux = Box::new(move |point| k * exact(point).1);
            solution = Some(Box::new(move |point| exact(point).0) as Field);
        }
        Model::Transport => {
            let (sin, cos) = options.angle.unwrap_or(3.0 * PI / 16.0).sin_cos();
            let b = match dimension {
                2 => DVec3::new(cos, sin, 0.0),
                _ => DVec3::new(sin * cos, sin * sin, cos),
            };
            let in_inset =
                |centre: DVec3| (0..dimension).all(|axis| (centre[axis] - 0.5).abs() < 0.25);
            equation.velocity = Some(Box::new(velocity(b)));
            equation.absorption =
                Some(centres().map(|centre| if in_inset(centre) { 1e4 } else { 1e-4 }).collect());
            equation.boundary_value = Box::new(|_| 1.0);
        }
        Model::Euler => {
            let direction =
                DVec3::new(1.0, 2.0, if dimension == 3 { 3.0 } else { 0.0 }).normalize();
            equation.velocity = Some(Box::new(velocity(direction)));
            solution = Some(Box::new(move |point| manufactured(point, dimension).0) as Field);
        }
        Model::Stokes => {
            equation.diffusion = Some(vec![1.0; mesh.cells.len()]);
            solution = Some(Box::new(move |point| stokes::velocity(point, dimension).x) as Field);
        }
        Model::Checkerboard => {
            let tile = |centre: DVec3| -> usize {
                (0..dimension).map(|axis| ((8.0 * centre[axis]) as usize % 2) << axis).sum()
            };
            equation.diffusion = Some(centres().map(|centre| CHECKERBOARD[tile(centre)]).collect());
            equation.source = Box::new(|_| 1.0);
        }
        Model::PerturbedCube | Model::StretchedCube => {
            let harmonic = |point: DVec3| (1.0 + point).element_product();
            equation.diffusion = Some(vec![1.0; mesh.cells.len()]);
            equation.boundary_value = Box::new(harmonic);
            equation.boundary_flux = Box::new(move |point| harmonic(point) / (1.0 + point));
            if options.model == Model::PerturbedCube {
                solution = Some(Box::new(harmonic) as Field);
            } else {
                equation.absorption =
                    Some(vec![options.reaction.unwrap_or(1e3).recip(); mesh.cells.len()]);
            }
        }
        Model::Disc | Model::SlottedSphere => {
            equation.diffusion = Some(vec![1.0; mesh.cells.len()]);
            equation.source = Box::new(move |point| {
                dimension as f64 * PI * PI * point.map(|x| (PI * x).sin()).element_sum()
            });
        }
        Model::Lognormal | Model::ClippedLognormal | Model::Layered => {
            equation.diffusion = Some(random_medium(options, mesh, centres()));
            equation.boundary_value = Box::new(move |point| 1.0 - relative(point).x);
            for (face, condition) in (0..).zip(&mut equation.conditions) {
                let vertices = mesh.boundary_vertices(face);
                let xs =
                    || vertices.iter().map(|&vertex| relative(mesh.vertices[vertex as usize]).x);
                if !(xs().all(|x| x < ON_SIDE) || xs().all(|x| x > 1.0 - ON_SIDE)) {
                    condition.kind = Boundary::Neumann;
                }
            }
        }
    }
    // With no boundary at all, only absorption fixes the level of u.
    require!(
        !mesh.boundary.is_empty() || options.model != Model::Stokes,
        "stokes needs a boundary, but this mesh is periodic in every direction"
    );
    if mesh.boundary.is_empty() && equation.absorption.is_none() && options.model != Model::Euler {
        equation.absorption = Some(vec![1.0; mesh.cells.len()]);
        if matches!(options.model, Model::Poisson | Model::ConvectionDiffusion) {
            let source = equation.source;
            equation.source =
                Box::new(move |point| source(point) + manufactured(point, dimension).0);
        }
    }
    let settings = [&options.dirichlet, &options.neumann, &options.inflow, &options.coefficient];
    let changed = settings.into_iter().flatten().any(|setting| setting.value.is_some());
    apply_groups(options, mesh, &mut equation)?;
    // A solution has a period if it repeats at a point that is special to no formula.
    let repeats = |exact: &Field, period: DVec3| {
        let point = DVec3::new(0.137, 0.291, 0.413);
        let whole = |point| match options.model {
            Model::Stokes => stokes::velocity(point, dimension),
            _ => DVec3::splat(exact(point)),
        };
        whole(point + period).abs_diff_eq(whole(point), 1e-5)
    };
    let holds =
        |exact: &Field| !changed && mesh.periods.iter().all(|&period| repeats(exact, period));
    Ok((equation, solution.filter(holds)))
}

/// A flow with no divergence, at a relative position in a box of this size. Its speed is about one.
fn curved(flow: Flow, point: DVec3, size: DVec3) -> DVec3 {
    let [(sin_x, cos_x), (sin_y, cos_y)] = [point.x, point.y].map(|x| (PI * x).sin_cos());
    let relative = match flow {
        Flow::Bend => DVec3::new(point.y.powi(4), 0.5 + 0.5 * cos_x, 0.5),
        Flow::Vortex => DVec3::new(sin_x * cos_y, -cos_x * sin_y, 0.5),
        _ => DVec3::new(cos_y * cos_y, cos_x * cos_x, 0.5),
    };
    relative * size / size.max_element()
}

/// `exp(Π sin πxᵢ) - 1`, its gradient and its Laplacian.
pub fn manufactured(point: DVec3, dimension: usize) -> (f64, DVec3, f64) {
    let [x, y, z] = point.to_array().map(|x| (PI * x).sin_cos());
    let z = if dimension == 3 { z } else { (1.0, 0.0) };
    let product = x.0 * y.0 * z.0;
    let slope = PI * DVec3::new(x.1 * y.0 * z.0, x.0 * y.1 * z.0, x.0 * y.0 * z.1);
    let laplacian = slope.length_squared() - dimension as f64 * PI * PI * product;
    (product.exp_m1(), product.exp() * slope, product.exp() * laplacian)
}

/// Examples 4.2 and 4.3 of Bastian, Blatt and Scheichl, or the layers.
fn random_medium(
    options: &ModelOptions,
    mesh: &Mesh,
    centres: impl Iterator<Item = DVec3>,
) -> Vec<f64> {
    let dimension = mesh.dimension();
    // One sample for each square or cube of a box, and about as many on any other mesh.
    let cubes: f64 = mesh.cells.iter().map(|cell| 1.0 / cell.shape.tiling(1).count() as f64).sum();
    let side = (cubes.powf(1.0 / dimension as f64).round() as usize).max(1);
    let length = options.correlation_length.map_or(4.0, |length| length * side as f64);
    let seed = Seed(options.field_seed.unwrap_or(0));
    let field = RandomField::new(dimension, side, length, seed);
    if options.model == Model::Layered {
        // Layers are three cells thick. Each has a random mean within eight orders of magnitude,
        // and a deviation of one around it. The whole is then stretched to span twelve orders.
        let layer = |centre: DVec3| (centre[dimension - 1] * side as f64) as usize / 3;
        let orders =
            centres.map(|centre| 8.0 * seed.branch(layer(centre)).uniform() + field.at(centre));
        let orders: Vec<f64> = orders.collect();
        let [least, most] =
            [f64::min, f64::max].map(|pick| orders.iter().copied().fold(orders[0], pick));
        let span = (most - least).max(f64::MIN_POSITIVE);
        let coefficient = |order: f64| 10f64.powf(12.0 * ((order - least) / span) - 6.0);
        return orders.into_iter().map(coefficient).collect();
    }
    let deviation = options.variance.unwrap_or(8.0).sqrt();
    let mut values: Vec<f64> = centres.map(|centre| (deviation * field.at(centre)).exp()).collect();
    if options.model == Model::ClippedLognormal {
        let mean = |chosen: &dyn Fn(f64) -> bool| {
            let chosen = values.iter().filter(|&&value| chosen(value));
            chosen.clone().sum::<f64>() / chosen.count() as f64
        };
        let threshold = mean(&|_| true);
        let (high, low) = (mean(&|value| value > threshold), mean(&|value| value <= threshold));
        values.iter_mut().for_each(|value| *value = if *value > threshold { high } else { low });
    }
    values
}

/// Applies the options that name groups. Where they overlap, inflow overrides Neumann, Neumann
/// overrides Dirichlet, and a later group overrides an earlier one.
fn apply_groups(options: &ModelOptions, mesh: &Mesh, equation: &mut Equation) -> Result<()> {
    if !options.dirichlet.is_empty() {
        equation.conditions.fill(Condition { kind: Boundary::Neumann, value: None });
    }
    for (kind, settings) in [
        (Boundary::Dirichlet, &options.dirichlet),
        (Boundary::Neumann, &options.neumann),
        (Boundary::Inflow, &options.inflow),
    ] {
        for Setting { group, value } in settings {
            for &face in mesh.boundary_group(group)? {
                equation.conditions[face as usize] = Condition { kind, value: *value };
            }
        }
    }
    require!(
        mesh.boundary.is_empty()
            || equation.conditions.iter().any(|condition| condition.kind != Boundary::Neumann),
        "the whole boundary is Neumann, which fixes no solution; name a group with --dirichlet"
    );
    let least = if equation.diffusion.is_some() { 1e-100 } else { 0.0 };
    if let Some(coefficients) = equation.diffusion.as_mut().or(equation.absorption.as_mut()) {
        for Setting { group, value } in &options.coefficient {
            let Some(value) = *value else { continue };
            require!(
                (least..=1e100).contains(&value),
                "the coefficient of {group:?} is {value}, but must be from {least:e} to 1e100"
            );
            mesh.cell_group(group)?.iter().for_each(|&cell| coefficients[cell as usize] = value);
        }
    }
    Ok(())
}
