//! The mesh of a matrix whose faces have been [matched](super::matching). No face is in doubt then, so
//! all threads can join corners at once.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use super::cell::Cell;
use super::matching::Reading;
use super::{Mesh, WEAK};
use crate::matrix::{Arrangement, Jagged};
use crate::parallel::{self, map_ranges, tabulate};

/// A face with its two elements.
type Joint = ([usize; 2], Reading);

/// Disjoint sets of corners. Each points to a lower one of its set, so the lowest ends up as the root,
/// whatever the order of the joins.
struct Forest(Vec<AtomicU32>);

impl Forest {
    fn root(&self, mut corner: u32) -> u32 {
        loop {
            let parent = self.0[corner as usize].load(Relaxed);
            let above = self.0[parent as usize].load(Relaxed);
            if parent == above {
                return parent;
            }
            // A corner that is no root never becomes one, so any lower one of its set will do.
            self.0[corner as usize].store(above, Relaxed);
            corner = above;
        }
    }

    fn join(&self, mut pair: [u32; 2]) {
        loop {
            pair = pair.map(|corner| self.root(corner));
            let (low, high) = (pair[0].min(pair[1]), pair[0].max(pair[1]));
            if low == high
                || self.0[high as usize].compare_exchange(high, low, Relaxed, Relaxed).is_ok()
            {
                return;
            }
        }
    }
}

impl Mesh {
    /// The mesh of the arranged elements, with the vertices of each in the order of its corners. The
    /// `readings` are those of the `blocks` below the diagonal. There is none unless every block is a
    /// whole face of both its elements, which hanging nodes and wide stencils rule out.
    pub fn matched(
        cell: &Cell,
        (blocks, readings): (&Jagged<u32>, &Jagged<[u32; 2]>),
        arrangement: Option<&Arrangement>,
        splits_pinches: bool,
    ) -> Option<Self> {
        let (count, corners, symmetries) = (blocks.count(), cell.vertices.len(), cell.symmetries());
        let new = |old: usize| arrangement.map_or(old, |arranged| arranged.numbers[old] as usize);
        let joints = |elements: std::ops::Range<usize>| {
            elements.flat_map(move |element| {
                let both = blocks[element].iter().zip(&readings[element]);
                both.map(move |(&other, &words)| -> Joint {
                    ([element, other as usize].map(new), bytemuck::cast(words))
                })
            })
        };

        // For each element, the faces that are taken, and the bits of its strongest coupling.
        let taken = parallel::map(count, |_| AtomicU8::new(0));
        let strongest = parallel::map(count, |_| AtomicU32::new(0));
        let is_sound = |(elements, reading): Joint| {
            let mut sides = elements.into_iter().zip(reading.faces);
            reading.is_face > 0
                && sides.all(|(element, face)| {
                    strongest[element].fetch_max(reading.coupling.to_bits(), Relaxed);
                    taken[element].fetch_or(1 << face, Relaxed) >> face & 1 == 0
                })
        };
        if blocks.items.len() != count + 2 * readings.items.len()
            || map_ranges(count, &|elements| joints(elements).all(is_sound)).contains(&false)
        {
            return None;
        }

        let weak = if splits_pinches { WEAK } else { 0.0 };
        let least = |element: usize| weak * f32::from_bits(strongest[element].load(Relaxed));
        let pairs = |([element, other], reading): Joint| {
            let images =
                cell.vertices.iter().zip(symmetries[usize::from(reading.symmetry)].vertices);
            let on_face =
                images.enumerate().filter(move |(_, (mask, _))| *mask >> reading.faces[0] & 1 == 1);
            on_face.map(move |(corner, (_, image))| {
                [element * corners + corner, other * corners + usize::from(image)]
                    .map(|at| at as u32)
            })
        };
        let forest = Forest(parallel::map(count * corners, |corner| AtomicU32::new(corner as u32)));
        // A face that is weak for just one of its elements waits until the others are joined.
        let one_sided = map_ranges(count, &|elements| {
            let mut waiting = Vec::new();
            for joint @ ([a, b], Reading { coupling, .. }) in joints(elements) {
                match (coupling < least(a)) == (coupling < least(b)) {
                    true => pairs(joint).for_each(|pair| forest.join(pair)),
                    false => waiting.push(joint),
                }
            }
            waiting
        });
        let mut one_sided = parallel::concatenated(one_sided);
        if !one_sided.is_empty() {
            // The weakest coupling that all elements of a set follow.
            let bounds = parallel::map(count * corners, |_| AtomicU32::new(0));
            let bound = |corner: u32| &bounds[forest.root(corner) as usize];
            map_ranges(count * corners, &|all| {
                all.for_each(|corner| {
                    _ = bound(corner as u32).fetch_max(least(corner / corners).to_bits(), Relaxed)
                })
            });
            one_sided.sort_by_key(|joint| std::cmp::Reverse(joint.1.coupling.to_bits()));
            for (pair, coupling) in one_sided
                .iter()
                .flat_map(|&joint| pairs(joint).map(move |pair| (pair, joint.1.coupling)))
            {
                let [a, b] = pair.map(|corner| bound(corner).load(Relaxed));
                if coupling.to_bits() >= a.min(b) {
                    forest.join(pair);
                    bound(pair[0]).store(a.max(b), Relaxed);
                }
            }
        }

        // The vertices are numbered in the order of their first use, which is that of their roots.
        let roots = tabulate(count * corners, |corner| forest.root(corner as u32));
        let numbers = parallel::running_totals(roots.len(), |corner| {
            usize::from(roots[corner] as usize == corner)
        });
        let vertices = tabulate(roots.len(), |corner| numbers[roots[corner] as usize] as u32);
        let mesh = Self { corners, vertices, count: numbers[roots.len()], closed: 0, refused: 0 };
        let is_folded = |element| {
            let own = mesh.of_element(element);
            (1..corners).any(|corner| own[..corner].contains(&own[corner])).then_some(())
        };
        parallel::find_first(count, is_folded).is_none().then_some(mesh)
    }
}
