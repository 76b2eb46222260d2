//! Joins the boundary faces that are copies of each other.

use std::collections::HashMap;

use arrayvec::ArrayVec;
use glam::{DMat4, DVec3};

use super::{Link, Mesh, face_key};
use crate::Result;
use crate::error::require;

/// For each vertex of a piece of the boundary, the one of which it is a copy.
pub type Copies = HashMap<u32, u32>;

/// The vertices of a face may be shifted differently by this share of the shift.
const ROUNDING: f64 = 1e-6;

/// Two points are the same if they are closer than this share of the size of their piece.
const SAME_POINT: f64 = 1e-7;

impl Mesh {
    /// The copies among the boundary's vertices under an affine `map`, found by their positions. The piece
    /// that holds them has the corners `low` and `high`.
    pub(super) fn copies_under(&self, map: DMat4, [low, high]: [DVec3; 2]) -> Copies {
        let faces = 0..self.boundary.len() as u32;
        let mut all = Vec::from_iter(faces.flat_map(|face| self.boundary_vertices(face)));
        all.sort_unstable();
        all.dedup();
        let (at, margin) =
            (|vertex: u32| self.vertices[vertex as usize], SAME_POINT * low.distance(high));
        // Few vertices of any mesh have the same height along this direction.
        let height = |point: DVec3| point.dot(DVec3::new(0.7211, 0.5737, 0.3883));
        let mut inside = all.clone();
        inside.retain(|&vertex| at(vertex).distance(at(vertex).max(low).min(high)) <= margin);
        inside.sort_by(|&a, &b| height(at(a)).total_cmp(&height(at(b))));
        let copy_of = |original: u32| {
            let image = map.transform_point3(at(original));
            let [first, end] = [-margin, margin].map(|side| {
                inside.partition_point(|&vertex| height(at(vertex)) < height(image) + side)
            });
            let near =
                inside[first..end].iter().map(|&vertex| (at(vertex).distance(image), vertex));
            let (distance, copy) = near.min_by(|a, b| a.0.total_cmp(&b.0))?;
            (distance <= margin).then_some((copy, original))
        };
        all.into_iter().filter_map(copy_of).collect()
    }

    /// Makes neighbours of the cells whose boundary faces are shifted copies of each other. Each piece comes
    /// with its tag, and must have such a face.
    pub(super) fn join(&mut self, pieces: &[(i32, Copies)]) -> Result<()> {
        let faces = 0..self.boundary.len() as u32;
        let numbers: HashMap<_, _> =
            faces.clone().map(|face| (face_key(self.boundary_vertices(face)), face)).collect();
        let mut is_joined = vec![false; faces.len()];
        let mut is_matched = vec![false; pieces.len()];
        for (face, piece) in
            faces.flat_map(|face| (0..pieces.len()).map(move |piece| (face, piece)))
        {
            let copies = &pieces[piece].1;
            let own = self.boundary_vertices(face);
            let images: Option<ArrayVec<u32, 4>> =
                own.iter().map(|vertex| copies.get(vertex).copied()).collect();
            let Some(images) = images else { continue };
            let Some(&twin) = numbers.get(&face_key(images.clone())) else { continue };
            is_matched[piece] = true;
            if is_joined[face as usize] || is_joined[twin as usize] {
                continue;
            }
            let sides = [face, twin].map(|face| self.boundary[face as usize]);
            let [(cell, _), (other, _)] = sides;
            let tags = sides.map(|side| self.cells[side.0 as usize].tag);
            let shift =
                |k: usize| self.vertices[images[k] as usize] - self.vertices[own[k] as usize];
            require!(
                (1..own.len()).all(|k| shift(k).distance(shift(0)) <= ROUNDING * shift(0).length()),
                "the periodic faces of the elements {tags:?} are turned against each other; only shifts are supported"
            );
            require!(
                cell != other && self.neighbours(cell as usize).all(|next| next != other),
                "the periodic faces join the elements {tags:?} twice; a period needs three elements or more"
            );
            let original =
                |image| own[images.iter().position(|&each| each == image).expect("the keys agree")];
            let originals = self.boundary_vertices(twin).into_iter().map(original).collect();
            for ((side, beyond), vertices) in
                sides.into_iter().zip([other, cell]).zip([images.clone(), originals])
            {
                self.links.items[self.links.starts[side.0 as usize] + side.1 as usize] =
                    Link::Neighbour(beyond);
                self.periodic.insert(side, vertices);
            }
            (is_joined[face as usize], is_joined[twin as usize]) = (true, true);
            self.periods.push(shift(0));
        }

        for ((tag, _), is_matched) in pieces.iter().zip(is_matched) {
            require!(
                is_matched,
                "the faces of the periodic entity {tag} are no copies of other faces; mesh both sides alike"
            );
        }

        let mut renumbered = vec![None; is_joined.len()];
        for (old, (cell, face)) in std::mem::take(&mut self.boundary).into_iter().enumerate() {
            if !is_joined[old] {
                let number = self.boundary.len() as u32;
                self.links.items[self.links.starts[cell as usize] + face as usize] =
                    Link::Boundary(number);
                renumbered[old] = Some(number);
                self.boundary.push((cell, face));
            }
        }
        self.boundary_groups.retain_mut(|group| {
            group.members =
                group.members.iter().filter_map(|&old| renumbered[old as usize]).collect();
            !group.members.is_empty()
        });
        Ok(())
    }

    /// The vertices of a face of a cell in the face's order, as the neighbour beyond it has them.
    pub fn vertices_beyond(&self, cell: usize, face: usize) -> ArrayVec<u32, 4> {
        let copies = self.periodic.get(&(cell as u32, face as u8)).cloned();
        copies.unwrap_or_else(|| self.cells[cell].face_vertices(face).collect())
    }
}
