//! Gmsh's types of element, from a table that tests/data/make_gmsh_elements.py writes. A line has the number
//! of a type, its shape, its order, and each node as three hexadecimal coordinates in the lattice of that order.

use std::collections::HashMap;
use std::sync::LazyLock;

use clap::ValueEnum;

use super::Shape;

pub struct Kind {
    pub number: i32,
    pub dimension: usize,
    /// `None` for a point or a line.
    pub shape: Option<Shape>,
    pub order: usize,
    /// The vertices come first.
    pub nodes: Vec<[usize; 3]>,
}

static KINDS: LazyLock<HashMap<i32, Kind>> = LazyLock::new(|| {
    let parse = |line| Kind::parse(line).expect("the table is well formed");
    let kinds = include_str!("data/gmsh-elements.txt").lines().map(parse);
    kinds.map(|kind| (kind.number, kind)).collect()
});

impl Kind {
    pub fn of(number: i32) -> Option<&'static Self> {
        KINDS.get(&number)
    }

    pub fn vertex_count(&self) -> usize {
        self.shape.map_or(self.dimension + 1, Shape::vertex_count)
    }

    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let (number, name, order) =
            (words.next()?.parse().ok()?, words.next()?, words.next()?.parse().ok()?);
        let shape =
            Shape::from_str(name, false).ok().or((name == "pyramid").then_some(Shape::Pyramid));
        let node =
            |word| usize::from_str_radix(word, 16).ok().map(|k| [k >> 8, k >> 4 & 15, k & 15]);
        let dimension = shape.map_or(usize::from(name == "line"), Shape::dimension);
        Some(Self {
            number,
            dimension,
            shape,
            order,
            nodes: words.map(node).collect::<Option<_>>()?,
        })
    }
}
