//! The mesh of a matrix whose faces have been [matched](super::matching). No face is in doubt then, so
//! all threads can join corners at once, and ranks need only the elements next to their own.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::cell::Cell;
use super::matching::Reading;
use super::{Mesh, WEAK};
use crate::matrix::{Arrangement, Halo, Jagged};
use crate::parallel::{self, map_ranges, tabulate};
use crate::random::Seed;
use crate::{Ranks, Result};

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

/// Some blocks of a matrix, with the [`Reading`] of the first so many in each block row.
pub type Faces<'a> = (&'a Jagged<u32>, &'a Jagged<[u32; 2]>);

/// The name of a vertex on all ranks: the rank that owns it, and a number of that rank's.
pub type VertexName = [u32; 2];

/// The corners of a rank's elements, followed by those of its ghosts.
struct Corners<'a> {
    each: usize,
    elements: usize,
    forest: Forest,
    halo: Option<&'a Halo>,
}

impl Corners<'_> {
    fn ranks(&self) -> &Ranks {
        self.halo.map_or(Ranks::alone(), |halo| &halo.ranks)
    }

    /// A zero for each set, at its root.
    fn zeros(&self) -> Vec<AtomicU64> {
        parallel::map(self.forest.0.len(), |_| AtomicU64::new(0))
    }

    /// Raises the number of each set to the largest that it has on any rank.
    fn spread(&self, numbers: &[AtomicU64]) -> Result<()> {
        let Some(Halo { ranks, sent, .. }) = self.halo else { return Ok(()) };
        let of_set = |corner: usize| &numbers[self.forest.root(corner as u32) as usize];
        loop {
            let outgoing = sent.flat_map(|&element| {
                (element as usize * self.each..)
                    .take(self.each)
                    .map(|corner| of_set(corner).load(Relaxed))
            });
            let theirs = (self.elements * self.each..).zip(ranks.send(outgoing)?.items);
            let raised = theirs
                .filter(|&(corner, number)| of_set(corner).fetch_max(number, Relaxed) < number);
            if !ranks.any(raised.count() > 0)? {
                return Ok(());
            }
        }
    }

    /// A number that all ranks give to a corner.
    fn identity(&self, corner: u32) -> u64 {
        let ghost = (corner as usize / self.each).checked_sub(self.elements).zip(self.halo);
        match ghost.map(|(ghost, halo)| halo.ghosts[ghost]) {
            Some(id) => {
                u64::from(id.rank) << 32
                    | (id.number as usize * self.each + corner as usize % self.each) as u64
            }
            None => (self.ranks().rank() as u64) << 32 | u64::from(corner),
        }
    }

    /// Lets each set follow the strongest of the `one_sided` pairs of corners that all its elements would
    /// follow. `least` is the weakest coupling that an element follows.
    fn follow(
        &self,
        one_sided: &[([u32; 2], f32)],
        least: &(dyn Fn(usize) -> f32 + Sync),
    ) -> Result<()> {
        let (bounds, choices) = (self.zeros(), self.zeros());
        let root = |corner: u32| self.forest.root(corner) as usize;
        map_ranges(self.elements * self.each, &|all| {
            all.for_each(|corner| {
                _ = bounds[root(corner as u32)]
                    .fetch_max(least(corner / self.each).to_bits().into(), Relaxed)
            })
        });
        self.spread(&bounds)?;
        // Equal couplings are told apart by a mark, which is the same on both ranks of a face.
        let mark = |pair: [u32; 2]| {
            pair.map(|corner| Seed(self.identity(corner)).branch(0).0 as u32)
                .into_iter()
                .fold(0, |a, b| a ^ b)
                | 1
        };
        map_ranges(one_sided.len(), &|all| {
            for (pair, coupling) in
                one_sided[all].iter().map(|&(pair, coupling)| (pair, u64::from(coupling.to_bits())))
            {
                for set in
                    pair.map(root).into_iter().filter(|&set| coupling >= bounds[set].load(Relaxed))
                {
                    choices[set].fetch_max(coupling << 32 | u64::from(mark(pair)), Relaxed);
                }
            }
        });
        self.spread(&choices)?;
        let is_chosen = |pair: &[u32; 2]| {
            pair.iter().any(|&corner| choices[root(corner)].load(Relaxed) as u32 == mark(*pair))
        };
        let chosen = map_ranges(one_sided.len(), &|all| {
            Vec::from_iter(one_sided[all].iter().map(|one| one.0).filter(is_chosen))
        });
        parallel::for_each(&mut { chosen }, &|_, pairs| {
            pairs.iter().for_each(|&pair| self.forest.join(pair))
        });
        Ok(())
    }

    /// The vertex of each of the rank's own corners, the number of vertices, and on several ranks their
    /// names. They are numbered in the order of those, and so by their first use within a rank.
    ///
    /// A vertex belongs to the lowest rank among the stiff elements around it, by their `strongest`
    /// couplings. Aggregates stay within a rank, and must be able to join it to its stiff neighbours.
    fn vertices(&self, strongest: &[AtomicU32]) -> Result<(Vec<u32>, usize, Vec<VertexName>)> {
        let roots = tabulate(self.elements * self.each, |corner| self.forest.root(corner as u32));
        let is_root = |corner: usize| roots[corner] as usize == corner;
        let numbers = parallel::running_totals(roots.len(), |corner| is_root(corner).into());
        if self.halo.is_none() {
            let vertices = tabulate(roots.len(), |corner| numbers[roots[corner] as usize] as u32);
            return Ok((vertices, numbers[roots.len()], Vec::new()));
        }
        let (lowest, own) = (self.zeros(), (0..roots.len()).filter(|&corner| is_root(corner)));
        let stiffest = self.zeros();
        for (corner, &root) in roots.iter().enumerate() {
            let bits = strongest[corner / self.each].load(Relaxed);
            stiffest[root as usize].fetch_max(bits.into(), Relaxed);
        }
        let stiffness = |root: usize| f32::from_bits(stiffest[root].load(Relaxed) as u32);
        let here = Vec::from_iter(own.clone().map(stiffness));
        self.spread(&stiffest)?;
        for (root, here) in own.clone().zip(here) {
            let is_soft = here < WEAK * stiffness(root);
            lowest[root].store(if is_soft { 0 } else { !self.identity(root as u32) }, Relaxed);
        }
        self.spread(&lowest)?;
        let found = Vec::from_iter(own.map(|root| !lowest[root].load(Relaxed)));
        let mut names = found.clone();
        names.sort();
        names.dedup();
        let places = tabulate(found.len(), |vertex| {
            names.partition_point(|&name| name < found[vertex]) as u32
        });
        let vertices = tabulate(roots.len(), |corner| places[numbers[roots[corner] as usize]]);
        Ok((
            vertices,
            names.len(),
            names.iter().map(|&name| [(name >> 32) as u32, name as u32]).collect(),
        ))
    }
}

impl Mesh {
    /// The mesh of the arranged elements, with the vertices of each in the order of its corners; and on
    /// several ranks the names of the vertices. There is none unless every block is a whole face of both
    /// its elements, which hanging nodes and wide stencils rule out.
    ///
    /// The `own` faces are the blocks below the diagonal. Those `beyond` lead to the ghosts of a halo, and
    /// take no arrangement.
    pub fn matched(
        cell: &Cell,
        own: Faces,
        beyond: Option<(Faces, &Halo)>,
        arrangement: Option<&Arrangement>,
        splits_pinches: bool,
    ) -> Result<Option<(Self, Vec<VertexName>)>> {
        let (count, each, symmetries) = (own.0.count(), cell.vertices.len(), cell.symmetries());
        let (halo, all) = (
            beyond.map(|beyond| beyond.1),
            count + beyond.map_or(0, |beyond| beyond.1.ghosts.len()),
        );
        let forest = Forest(parallel::map(all * each, |corner| AtomicU32::new(corner as u32)));
        let corners = Corners { each, elements: count, forest, halo };
        let new = |old: usize| arrangement.map_or(old, |arranged| arranged.numbers[old] as usize);
        let for_each_joint = |elements: Range<usize>, visit: &mut dyn FnMut(Joint)| {
            for ((blocks, readings), first) in
                [(own, 0)].into_iter().chain(beyond.map(|beyond| (beyond.0, count)))
            {
                for element in elements.clone() {
                    for (&other, &words) in blocks[element].iter().zip(&readings[element]) {
                        visit(([new(element), new(first + other as usize)], bytemuck::cast(words)));
                    }
                }
            }
        };

        // For each element, the faces that are taken, and the bits of its strongest coupling.
        let (taken, strongest) =
            (parallel::map(all, |_| AtomicU8::new(0)), parallel::map(all, |_| AtomicU32::new(0)));
        let are_sound = map_ranges(count, &|elements| {
            let mut is_sound = true;
            for_each_joint(elements, &mut |(elements, reading)| {
                for (element, face) in elements.into_iter().zip(reading.faces) {
                    strongest[element].fetch_max(reading.coupling.to_bits(), Relaxed);
                    is_sound &= reading.is_face > 0
                        && taken[element].fetch_or(1 << face, Relaxed) >> face & 1 == 0;
                }
            });
            is_sound
        });
        if corners
            .ranks()
            .any(own.0.items.len() != count + 2 * own.1.items.len() || are_sound.contains(&false))?
        {
            return Ok(None);
        }
        if let Some(Halo { ranks, sent, .. }) = halo {
            let theirs = ranks
                .send(sent.flat_map(|&element| [strongest[element as usize].load(Relaxed)]))?;
            strongest[count..]
                .iter()
                .zip(theirs.items)
                .for_each(|(ghost, bits)| ghost.store(bits, Relaxed));
        }

        let weak = if splits_pinches { WEAK } else { 0.0 };
        let least = |element: usize| weak * f32::from_bits(strongest[element].load(Relaxed));
        // A face that is weak for just one of its elements waits until the others are joined.
        let one_sided = parallel::concatenated(map_ranges(count, &|elements| {
            let mut waiting = Vec::new();
            for_each_joint(elements, &mut |([a, b], Reading { coupling, faces, symmetry, .. })| {
                let images = cell.vertices.iter().zip(symmetries[usize::from(symmetry)].vertices);
                let is_one_sided = (coupling < least(a)) != (coupling < least(b));
                for (corner, (_, image)) in
                    images.enumerate().filter(|(_, (mask, _))| *mask >> faces[0] & 1 == 1)
                {
                    let pair =
                        [a * each + corner, b * each + usize::from(image)].map(|at| at as u32);
                    if is_one_sided {
                        waiting.push((pair, coupling))
                    } else {
                        corners.forest.join(pair)
                    }
                }
            });
            waiting
        }));
        if corners.ranks().any(!one_sided.is_empty())? {
            corners.follow(&one_sided, &least)?;
        }

        let (vertices, vertex_count, names) = corners.vertices(&strongest)?;
        let mesh = Self { corners: each, vertices, count: vertex_count, closed: 0, refused: 0 };
        let is_folded = |element| {
            let own = mesh.of_element(element);
            (1..each).any(|corner| own[..corner].contains(&own[corner])).then_some(())
        };
        let is_folded = corners.ranks().any(parallel::find_first(count, is_folded).is_some())?;
        Ok((!is_folded).then_some((mesh, names)))
    }
}
