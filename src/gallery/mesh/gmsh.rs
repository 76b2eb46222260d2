//! Gmsh's MSH files, versions 2.2 and 4.1, as text or binary.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use arrayvec::ArrayVec;
use glam::{DMat4, DVec3};

use super::curved::{Curve, Interpolation};
use super::kinds::Kind;
use super::periodic::Copies;
use super::scanner::{Binary, Scanner};
use super::{Cell, Group, Mesh, face_key};
use crate::io::content::open;
use crate::io::text::{normalised, quoted};
use crate::io::{Fault, Parsed, fault};
use crate::{Error, Result};

impl Mesh {
    /// Reads a Gmsh file. Its elements of the highest dimension become the cells, and those of one
    /// dimension less give the faces their groups.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            // A binary file has a zero in its byte-order mark, but UTF-16 has one far earlier.
            let file = open(path)?;
            let is_binary = file.head.iter().position(|&byte| byte == 0) > Some(8);
            let bytes = if is_binary { file } else { normalised(file)? }.into_bytes()?;
            Contents::parse(&mut Scanner::new(&bytes))?.into_mesh()
        };
        read().map_err(|fault| fault.within(path))
    }

    /// Three quarters of the unit disc.
    pub fn disc() -> Result<Self> {
        Self::built_in(include_bytes!("data/disc.msh"))
    }

    /// The unit ball, with a slot cut halfway through it.
    pub fn slotted_sphere() -> Result<Self> {
        Self::built_in(include_bytes!("data/slotted-sphere.msh"))
    }

    fn built_in(bytes: &[u8]) -> Result<Self> {
        let read = || Contents::parse(&mut Scanner::new(bytes))?.into_mesh();
        read().map_err(|Fault { cause, .. }| Error::Input(cause))
    }
}

/// What a file says, before any tag is looked up.
#[derive(Default)]
struct Contents {
    /// The name of each physical group, by its dimension and number.
    names: HashMap<(usize, u32), String>,
    /// The physical groups of each entity, by its dimension and tag.
    entities: HashMap<(usize, i32), Vec<u32>>,
    /// The lowest and the highest corner of each surface, by its tag.
    surfaces: HashMap<i32, [DVec3; 2]>,
    node_numbers: HashMap<u64, u32>,
    nodes: Vec<DVec3>,
    elements: Vec<Element>,
    periodic: Vec<Periodic>,
}

/// An entity that is a copy of another.
struct Periodic {
    dimension: usize,
    tag: i32,
    /// The affine map from the other entity, row by row, if the file gives it.
    map: Vec<f64>,
    /// Each node with the one that it copies. Gmsh lists none for a transfinite surface.
    pairs: Vec<(u64, u64)>,
}

impl Periodic {
    /// Reads `count` pairs of nodes. `entity` starts with the dimension and the tag.
    fn parse(file: &mut Scanner, entity: &[i32], map: Vec<f64>, count: u64) -> Parsed<Self> {
        let pairs = repeat(count, || Ok((file.size()?, file.size()?)))?;
        Ok(Self { dimension: entity[0] as usize, tag: entity[1], map, pairs })
    }
}

struct Element {
    tag: u64,
    kind: &'static Kind,
    nodes: Vec<u64>,
    groups: Vec<u32>,
}

fn parse_kind(file: &mut Scanner) -> Parsed<&'static Kind> {
    let number = file.int()?;
    Kind::of(number).ok_or_else(|| {
        file.fault(format!(
            "element type {number} is not supported; use triangles, quadrilaterals, tetrahedra, hexahedra, prisms and pyramids"
        ))
    })
}

impl Contents {
    fn parse(file: &mut Scanner) -> Parsed<Self> {
        let (mut contents, mut version) = (Self::default(), None);
        while let Some(line) = file.line() {
            let section = line.strip_prefix('$').unwrap_or_default();
            let end = format!("$End{section}");
            match (section, version) {
                ("MeshFormat", _) => version = Some(parse_format(file)?),
                ("Comments", _) => file.skip_to(&end)?,
                (_, None) => break,
                ("", _) => return Err(file.unexpected("a section", &line)),
                ("PhysicalNames", _) => contents.parse_names(file)?,
                ("Nodes", Some(2)) => contents.parse_nodes_2(file, false)?,
                ("ParametricNodes", Some(2)) => contents.parse_nodes_2(file, true)?,
                ("Elements", Some(2)) => contents.parse_elements_2(file)?,
                ("Entities", _) => contents.parse_entities(file)?,
                ("Nodes", _) => contents.parse_nodes_4(file)?,
                ("Elements", _) => contents.parse_elements_4(file)?,
                ("Periodic", Some(2)) => contents.parse_periodic_2(file)?,
                ("Periodic", _) => contents.parse_periodic_4(file)?,
                ("PartitionedEntities", _) => fault!("the mesh is partitioned; save it whole"),
                _ => file.skip_to(&end)?,
            }
            match file.line() {
                Some(line) if line == end => {}
                Some(line) => return Err(file.unexpected(&end, &line)),
                None => fault!("the file is cut short: {end} is missing"),
            }
        }
        if version.is_none() {
            fault!("this is no Gmsh mesh of version 2.2 or 4.1, which starts with $MeshFormat");
        }
        Ok(contents)
    }

    fn parse_names(&mut self, file: &mut Scanner) -> Parsed<()> {
        for _ in 0..file.count_line()? {
            let line = file.line().unwrap_or_default();
            let entry = || {
                let (numbers, name) = line.strip_suffix('"')?.split_once('"')?;
                let mut numbers = numbers.split_whitespace();
                let key = (numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?);
                Some((key, name.to_string()))
            };
            let expected = "a dimension, a number and a quoted name";
            self.names.extend([entry().ok_or_else(|| file.unexpected(expected, &line))?]);
        }
        Ok(())
    }

    fn parse_nodes_2(&mut self, file: &mut Scanner, parametric: bool) -> Parsed<()> {
        for _ in 0..file.count_line()? {
            let tag = file.natural()?;
            self.parse_node(file, tag)?;
            if parametric {
                let (dimension, _entity) = (file.natural()?, file.int()?);
                // Nodes on points and in volumes have no parameters.
                skip_reals(file, if dimension < 3 { dimension } else { 0 })?;
            }
        }
        Ok(())
    }

    fn parse_elements_2(&mut self, file: &mut Scanner) -> Parsed<()> {
        let mut left = file.count_line()? as u64;
        while left > 0 {
            // Binary files give the type once for a run of elements, and text files after each tag.
            let first_tag = if file.binary.is_none() { Some(file.natural()?) } else { None };
            let kind = parse_kind(file)?;
            let count = if first_tag.is_none() { file.natural()? } else { 1 };
            let labels = file.natural()?;
            for _ in 0..count {
                let tag = first_tag.map_or_else(|| file.natural(), Ok)?;
                let labels = repeat(labels, || file.int())?;
                let group = labels.first().map(|label| label.unsigned_abs());
                let groups = group.into_iter().filter(|&group| group != 0).collect();
                let nodes = (0..kind.nodes.len()).map(|_| file.natural()).collect::<Parsed<_>>()?;
                let element = Element { tag, kind, nodes, groups };
                if let (2, Some(&surface)) = (kind.dimension, labels.get(1)) {
                    self.enclose(surface, &element);
                }
                self.elements.push(element);
            }
            left = left.saturating_sub(count);
        }
        Ok(())
    }

    /// Widens the box of a surface to hold one of its elements, since version 2.2 gives no boxes.
    fn enclose(&mut self, surface: i32, element: &Element) {
        let [low, high] =
            self.surfaces.entry(surface).or_insert([DVec3::INFINITY, DVec3::NEG_INFINITY]);
        for &node in element.nodes.iter().filter_map(|tag| self.node_numbers.get(tag)) {
            let point = self.nodes[node as usize];
            (*low, *high) = (low.min(point), high.max(point));
        }
    }

    fn parse_entities(&mut self, file: &mut Scanner) -> Parsed<()> {
        for (dimension, count) in repeat(4, || file.size())?.into_iter().enumerate() {
            for _ in 0..count {
                let tag = file.int()?;
                let corners = repeat(if dimension == 0 { 3 } else { 6 }, || file.real())?;
                if dimension == 2 {
                    self.surfaces.insert(tag, [0, 3].map(|at| DVec3::from_slice(&corners[at..])));
                }
                // A negative number asks for the opposite orientation, which means nothing here.
                let groups = repeat(file.size()?, || file.int().map(i32::unsigned_abs))?;
                self.entities.insert((dimension, tag), groups);
                if dimension > 0 {
                    repeat(file.size()?, || file.int())?;
                }
            }
        }
        Ok(())
    }

    fn parse_nodes_4(&mut self, file: &mut Scanner) -> Parsed<()> {
        for _ in 0..repeat(4, || file.size())?[0] {
            let (dimension, _entity, parametric) = (file.natural()?, file.int()?, file.int()? != 0);
            for tag in repeat(file.size()?, || file.size())? {
                self.parse_node(file, tag)?;
                skip_reals(file, if parametric { dimension } else { 0 })?;
            }
        }
        Ok(())
    }

    fn parse_elements_4(&mut self, file: &mut Scanner) -> Parsed<()> {
        for _ in 0..repeat(4, || file.size())?[0] {
            let entity = (file.natural()? as usize, file.int()?);
            let kind = parse_kind(file)?;
            for _ in 0..file.size()? {
                let tag = file.size()?;
                let nodes = (0..kind.nodes.len()).map(|_| file.size()).collect::<Parsed<_>>()?;
                let groups = self.entities.get(&entity).cloned().unwrap_or_default();
                self.elements.push(Element { tag, kind, nodes, groups });
            }
        }
        Ok(())
    }

    /// This section is text even in a binary file.
    fn parse_periodic_2(&mut self, file: &mut Scanner) -> Parsed<()> {
        let binary = file.binary.take();
        for _ in 0..file.count_line()? {
            let (entity, mut map) = (repeat(3, || file.int())?, Vec::new());
            let mut line = file.line().unwrap_or_default();
            if let Some(numbers) = line.strip_prefix("Affine") {
                map.extend(numbers.split_whitespace().map_while(|word| word.parse::<f64>().ok()));
                line = file.line().unwrap_or_default();
            }
            let count = line.parse().map_err(|_| file.unexpected("a count", &line))?;
            self.periodic.push(Periodic::parse(file, &entity, map, count)?);
        }
        file.binary = binary;
        Ok(())
    }

    fn parse_periodic_4(&mut self, file: &mut Scanner) -> Parsed<()> {
        for _ in 0..file.size()? {
            let (entity, map) = (repeat(3, || file.int())?, repeat(file.size()?, || file.real())?);
            let count = file.size()?;
            self.periodic.push(Periodic::parse(file, &entity, map, count)?);
        }
        Ok(())
    }

    fn parse_node(&mut self, file: &mut Scanner, tag: u64) -> Parsed<()> {
        let point = DVec3::new(file.real()?, file.real()?, file.real()?);
        if !point.is_finite() {
            return Err(file.fault(format!("node {tag} is at {point}")));
        }
        if self.node_numbers.insert(tag, self.nodes.len() as u32).is_some() {
            return Err(file.fault(format!("node {tag} is defined twice")));
        }
        self.nodes.push(point);
        Ok(())
    }

    fn into_mesh(mut self) -> Parsed<Mesh> {
        let dimension =
            self.elements.iter().map(|element| element.kind.dimension).max().unwrap_or(0);
        if dimension < 2 {
            fault!(
                "there are no surface or volume elements; with physical groups, Gmsh saves only their members"
            );
        }
        let (mut cells, mut known) = (Vec::new(), HashMap::new());
        let (mut interpolations, mut interpolation_of) = (Vec::new(), HashMap::new());
        let (mut cell_groups, mut face_groups) = (BTreeMap::new(), BTreeMap::new());
        for element in &self.elements {
            let number = |tag| match self.node_numbers.get(tag) {
                Some(&number) => Ok(number),
                None => fault!("element {} has the node {tag}, which is not defined", element.tag),
            };
            let (kind, nodes) =
                (element.kind, element.nodes.iter().map(number).collect::<Parsed<Vec<_>>>()?);
            let mut vertices: ArrayVec<u32, 8> =
                nodes[..kind.vertex_count()].iter().copied().collect();
            match kind.shape {
                Some(shape) if kind.dimension == dimension => {
                    shape.go_round(&mut vertices);
                    let curve = (kind.order > 1).then(|| {
                        let interpolation =
                            *interpolation_of.entry(kind.number).or_insert_with(|| {
                                interpolations.push(Interpolation::new(
                                    shape,
                                    kind.order,
                                    &kind.nodes,
                                ));
                                interpolations.len() - 1
                            });
                        Box::new(Curve { interpolation, nodes })
                    });
                    // Version 2.2 lists an element once for each of its groups.
                    let mut key = vertices.clone();
                    key.sort_unstable();
                    let cell = *known.entry(key).or_insert_with(|| {
                        cells.push(Cell { shape, vertices, curve, tag: element.tag });
                        cells.len() as u32 - 1
                    });
                    join(&mut cell_groups, &element.groups, cell);
                }
                _ if kind.dimension == dimension - 1 => {
                    join(&mut face_groups, &element.groups, face_key(vertices))
                }
                _ => {}
            }
        }
        if dimension == 2 {
            flatten(&mut self.nodes, &cells)?;
        }
        let (cell_groups, face_groups) =
            (self.named(dimension, cell_groups), self.named(dimension - 1, face_groups));
        let mut mesh = Mesh::new(std::mem::take(&mut self.nodes), cells, cell_groups, face_groups)?;
        mesh.bend(interpolations)?;
        mesh.join(&self.pieces(&mesh)?)?;
        Ok(mesh)
    }

    /// The periodic pieces of the boundary, each with its tag.
    fn pieces(&self, mesh: &Mesh) -> Parsed<Vec<(i32, Copies)>> {
        let mut pieces = Vec::new();
        let sides = self.periodic.iter().filter(|entity| entity.dimension == mesh.dimension() - 1);
        for Periodic { dimension, tag, map, pairs } in sides {
            // Gmsh also lists nodes that it does not save, as they belong to no physical group.
            let number = |tag| self.node_numbers.get(tag).copied();
            let listed =
                Copies::from_iter(pairs.iter().filter_map(|(a, b)| number(a).zip(number(b))));
            match (pairs.is_empty(), map.as_slice().try_into(), self.surfaces.get(tag)) {
                (false, ..) if listed.is_empty() => {}
                (false, ..) => pieces.push((*tag, listed)),
                (true, Ok(map), Some(&corners)) if *dimension == 2 => {
                    let map = DMat4::from_cols_array(map).transpose();
                    pieces.push((*tag, mesh.copies_under(map, corners)));
                }
                _ => fault!(
                    "the file does not say which nodes the periodic entity {tag} copies; save it as MSH 4.1"
                ),
            }
        }
        Ok(pieces)
    }

    fn named<M>(&self, dimension: usize, groups: BTreeMap<u32, Vec<M>>) -> Vec<Group<M>> {
        let name = |number| self.names.get(&(dimension, number)).cloned();
        let group = |(number, members)| Group { number, name: name(number), members };
        groups.into_iter().map(group).collect()
    }
}

/// Reads the version, and tells the scanner how numbers are stored. Returns the major version.
fn parse_format(file: &mut Scanner) -> Parsed<u8> {
    let line = file.line().unwrap_or_default();
    let words: Vec<_> = line.split_whitespace().collect();
    let [version @ ("2" | "2.0" | "2.1" | "2.2" | "4.1"), binary @ ("0" | "1"), size @ ("4" | "8")] =
        words[..]
    else {
        let line = quoted(&line);
        return Err(
            file.fault(format!("the format {line} is not supported; save as MSH 4.1 or 2.2"))
        );
    };
    if binary == "1" {
        let size = if size == "4" { 4 } else { 8 };
        file.binary = Some(Binary { big_endian: false, size });
        match file.int()? {
            1 => {}
            0x0100_0000 => file.binary = Some(Binary { big_endian: true, size }),
            _ => return Err(file.fault("the byte-order mark of the binary data is damaged")),
        }
    }
    Ok(if version == "4.1" { 4 } else { 2 })
}

/// A file may claim any count, so the list grows with what is really there.
fn repeat<T>(count: u64, mut read: impl FnMut() -> Parsed<T>) -> Parsed<Vec<T>> {
    (0..count).map(|_| read()).collect()
}

fn skip_reals(file: &mut Scanner, count: u64) -> Parsed<()> {
    (0..count).try_for_each(|_| file.real().map(drop))
}

fn join<M: Clone>(groups: &mut BTreeMap<u32, Vec<M>>, numbers: &[u32], member: M) {
    for &number in numbers {
        groups.entry(number).or_default().push(member.clone());
    }
}

/// Moves a plane mesh to `z = 0`.
fn flatten(nodes: &mut [DVec3], cells: &[Cell]) -> Parsed<()> {
    /// Nodes may leave the plane by this slope, which allows for the rounding of their coordinates.
    const MAX_SLOPE: f64 = 1e-9;
    let first = nodes[cells[0].vertices[0] as usize];
    for cell in cells {
        let mut offsets = cell.vertices.iter().map(|&vertex| nodes[vertex as usize] - first);
        if offsets.any(|offset| offset.z.abs() > MAX_SLOPE * offset.length()) {
            fault!(
                "element {} leaves the plane z = {}; for a volume, mesh it in 3D and put it in a physical group",
                cell.tag,
                first.z
            );
        }
    }
    nodes.iter_mut().for_each(|node| node.z = 0.0);
    Ok(())
}
