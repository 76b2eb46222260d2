//! The solution as a VTK unstructured grid, for ParaView.
//!
//! Each element is divided `degree` times along each edge into linear cells and has points of its
//! own, so that both the polynomials and the jumps between them show.

use std::collections::HashMap;
use std::io::{self, Write};

use base64::engine::general_purpose::STANDARD;
use base64::write::EncoderWriter;
use glam::DVec3;

use super::dg::Space;
use super::mesh::Shape;

/// A value for each element. The name never comes from the user, so it needs no escaping.
pub enum ElementData<'a> {
    Real(&'a str, &'a [f64]),
    Integer(String, Vec<u32>),
}

pub fn write(
    file: &mut dyn Write,
    space: &Space,
    solution: &[f64],
    data: &[ElementData],
) -> io::Result<()> {
    let (mut points, mut values) = (Vec::<DVec3>::new(), Vec::new());
    let (mut connectivity, mut offsets, mut types, mut elements) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let mut divisions = HashMap::new();
    for (element, cell) in space.mesh.cells.iter().enumerate() {
        let (rule, pieces) = divisions.entry(cell.shape).or_insert_with(|| {
            let (lattice, pieces) = divide(cell.shape, space.degree);
            let points = lattice.into_iter().map(|point| (point, 0.0)).collect();
            (space.rule(cell.shape, points), pieces)
        });
        let (samples, first) = (space.sample(cell, rule), points.len());
        points.extend(&samples.points);
        values.extend(samples.evaluate(&solution[space.partition.range(element)]));
        for piece in pieces.iter() {
            let corners = piece.iter().map(|corner| first + corner).collect();
            let corners = in_vtk_order(drawn_as(cell.shape), corners, &points);
            connectivity.extend(corners.into_iter().map(|corner| corner as i64));
            offsets.push(connectivity.len() as i64);
            types.push(vtk_type(cell.shape));
            elements.push(element);
        }
    }

    let order = if cfg!(target_endian = "little") { "LittleEndian" } else { "BigEndian" };
    writeln!(file, r#"<?xml version="1.0"?>"#)?;
    writeln!(
        file,
        r#"<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{order}" header_type="UInt64">"#
    )?;
    writeln!(
        file,
        r#"<UnstructuredGrid><Piece NumberOfPoints="{}" NumberOfCells="{}">"#,
        points.len(),
        types.len()
    )?;
    writeln!(file, "<Points>")?;
    let coordinates: Vec<f64> = points.iter().flat_map(DVec3::to_array).collect();
    array(file, r#"type="Float64" NumberOfComponents="3""#, &coordinates)?;
    writeln!(file, "</Points><Cells>")?;
    array(file, r#"type="Int64" Name="connectivity""#, &connectivity)?;
    array(file, r#"type="Int64" Name="offsets""#, &offsets)?;
    array(file, r#"type="UInt8" Name="types""#, &types)?;
    writeln!(file, r#"</Cells><PointData Scalars="u">"#)?;
    array(file, r#"type="Float64" Name="u""#, &values)?;
    writeln!(file, "</PointData><CellData>")?;
    for data in data {
        match data {
            ElementData::Real(name, values) => {
                array(file, &format!(r#"type="Float64" Name="{name}""#), &gather(values, &elements))
            }
            ElementData::Integer(name, values) => {
                array(file, &format!(r#"type="UInt32" Name="{name}""#), &gather(values, &elements))
            }
        }?;
    }
    writeln!(file, "</CellData></Piece></UnstructuredGrid></VTKFile>")
}

fn drawn_as(shape: Shape) -> Shape {
    if shape == Shape::Pyramid { Shape::Hexahedron } else { shape }
}

/// Evenly spaced points of the reference cell, and the cells between them.
fn divide(shape: Shape, parts: usize) -> (Vec<DVec3>, Vec<Vec<usize>>) {
    // A pyramid has no division into its own kind, so it is drawn as a cube whose top has shrunk to a point.
    if shape == Shape::Pyramid {
        let (points, pieces) = divide(drawn_as(shape), parts);
        let shrunk = |point: DVec3| (point * (1.0 - point.z)).with_z(point.z);
        return (points.into_iter().map(shrunk).collect(), pieces);
    }
    let lattice = shape.lattice(parts);
    let position = |&[i, j, k]: &[usize; 3]| {
        // Kuhn's simplices with i ≥ j ≥ k fill one simplex, here sheared onto the reference cell.
        let sheared = |axis: usize, own: usize, next| {
            own.checked_sub(if shape.narrows(axis, axis + 1) { next } else { 0 })
        };
        let point = [sheared(0, i, j)?, sheared(1, j, k)?, k];
        lattice.iter().position(|&other| other == point)
    };
    let pieces =
        shape.tiling(parts).filter_map(|corners| corners.iter().map(position).collect()).collect();
    let scaled = |point: &[usize; 3]| DVec3::from_array(point.map(|k| k as f64 / parts as f64));
    (lattice.iter().map(scaled).collect(), pieces)
}

/// Reorders the corners for VTK, which goes round each square and wants positive volumes.
fn in_vtk_order(shape: Shape, mut corners: Vec<usize>, points: &[DVec3]) -> Vec<usize> {
    let edge = |corner: usize| points[corners[corner]] - points[corners[0]];
    let height = match shape {
        Shape::Tetrahedron => edge(3),
        Shape::Hexahedron => edge(4),
        // VTK's first triangle looks away from the second.
        Shape::Prism => -edge(3),
        _ => DVec3::Z,
    };
    if edge(1).cross(edge(2)).dot(height) < 0.0 {
        corners
            .chunks_mut(if shape == Shape::Prism { 3 } else { 4 })
            .for_each(|base| base.swap(1, 2));
    }
    shape.go_round(&mut corners);
    corners
}

fn vtk_type(shape: Shape) -> u8 {
    match shape {
        Shape::Triangle => 5,
        Shape::Quadrilateral => 9,
        Shape::Tetrahedron => 10,
        Shape::Hexahedron | Shape::Pyramid => 12,
        Shape::Prism => 13,
    }
}

fn gather<T: Copy>(values: &[T], elements: &[usize]) -> Vec<T> {
    elements.iter().map(|&element| values[element]).collect()
}

fn array<T: bytemuck::Pod>(file: &mut dyn Write, attributes: &str, values: &[T]) -> io::Result<()> {
    write!(file, r#"<DataArray {attributes} format="binary">"#)?;
    let mut encoder = EncoderWriter::new(file, &STANDARD);
    encoder.write_all(&(size_of_val(values) as u64).to_ne_bytes())?;
    encoder.write_all(bytemuck::cast_slice(values))?;
    writeln!(encoder.finish()?, "</DataArray>")
}
