//! The vertex level of a mesh that is distributed over ranks.
//!
//! Each rank finds hats as one process would, on its elements and enough layers of ghosts
//! that the end of the overlap does not affect its own elements. The ranks must then
//! agree on which of their hats are the same: a vertex belongs to the lowest rank among the
//! elements around it, and is matched to a hat of that rank by its shape on one of those elements.

use std::sync::Arc;

use crate::Result;
use crate::hierarchy::Transfer;
use crate::matrix::{
    Arrangement, BlockId, Halo, Jagged, Matrix, OffDiagonal, Overlap, Partition, Pattern,
};
use crate::ranks::{Messages, Ranks};
use crate::setup::analysis::mesh::WEAK;
use crate::setup::coarsening::Coarse;
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;

/// Hats are compared on ghosts at most this far away. Beyond, the end of the overlap bends them.
const TRUSTED_LAYERS: usize = 2;

/// A vertex may belong to a rank that has passed it on in turn, as at a corner of several.
const HANDOVERS: usize = 3;

/// A rank, and one of the vertices that it has found.
type Name = [u32; 2];

/// The hats of the rank's elements, in the user's order of those. `find` gives those of one
/// process, for so many `fields`, and needs so many `layers`. It may find none on some rank.
pub fn hats(
    fine: &Fine,
    layers: usize,
    fields: usize,
    find: &dyn Fn(&Fine) -> Result<Option<Matrix>>,
) -> Result<Option<Matrix>> {
    log::info!("level 0: fetching {layers} layers of the neighbours' elements");
    let Overlap { matrix, halo, layers } = Overlap::new(&fine.operator, layers)?;
    let (blocks, scaling) = (&fine.operator.pattern.rows, matrix.diagonal_scaling());
    let found = match matrix.rows() {
        0 => Some(matrix),
        _ => {
            let mut wider = Fine::new(matrix, scaling.clone(), 0, fine.settings.clone());
            let order = (0..wider.operator.pattern.rows.count() as u32).collect();
            let factor = fine.arrangement.as_ref().map_or(1.0, |arranged| arranged.factor);
            wider.arrangement =
                Some(Arc::new(Arrangement::new(&wider.operator.pattern, order, factor)));
            find(&wider)?.map(|hats| hats.widened())
        }
    };
    let has_failed = halo.ranks.any(found.is_none())?;
    let Some(found) = found.filter(|_| !has_failed) else { return Ok(None) };
    let anchors = anchors(&found, blocks.count(), (&halo, &layers), &scaling);
    let names = names(&found, &halo, &anchors, &scaling)?;

    let used = &found.pattern.blocks;
    let used = used.items[..used.starts[blocks.count()]].iter().map(|&hat| names[hat as usize]);
    let Numbering { names: known, blocks: ids, count } =
        Numbering::new(&halo.ranks, used.collect(), fields)?;
    let is_own = |id: BlockId| id.rank as usize == halo.ranks.rank();
    let halo = Halo::new(&halo.ranks, ids.iter().copied().filter(|&id| !is_own(id)).collect())?;
    let vertices = Arc::new(Partition::regular(count * fields, fields));
    let ids: Vec<_> =
        names.iter().map(|name| known.binary_search(name).ok().map(|at| ids[at])).collect();
    let part = |columns, place: &dyn Fn(BlockId) -> Option<u32>| {
        renumbered(&found, [blocks, columns], &Vec::from_iter(ids.iter().map(|&id| place(id?))))
    };
    let own = part(&vertices, &|id| is_own(id).then_some(id.number));
    let outer = part(&halo.columns, &|id| (!is_own(id)).then(|| halo.column(id)));
    Ok(Some(own.with_off_diagonal(Some(OffDiagonal::new(outer, halo)))))
}

/// The Galerkin level of distributed `hats`.
pub fn level(fine: &Fine, hats: Matrix) -> Result<Coarse> {
    log::info!("level 0: forming the coarse operator");
    let Coarse { mut operator, .. } = Coarse::galerkin(&fine.operator, hats.clone())?;
    let mut prolongation = hats;
    if let Some(Arrangement { order, factor, .. }) = fine.arrangement.as_deref() {
        (prolongation, operator) = (prolongation.with_rows(order), operator.scaled(*factor));
    }
    if operator.pattern.rows.max_size() == 1 {
        operator = operator.to_points();
    }
    // Panels that are one row high would waste most of each register.
    let restriction = prolongation.transposed()?.in_entries();
    let transfer = Transfer::stored(prolongation, restriction);
    Ok(Coarse { transfer, operator, relaxed: Relaxed::All })
}

/// For each vertex that belongs to another rank, a ghost element of that rank around it. Soft
/// elements are ignored: where stiff regions meet, ranks may assign them to different regions.
fn anchors(
    hats: &Matrix,
    own_count: usize,
    (halo, layers): (&Halo, &[usize]),
    scaling: &[f64],
) -> Vec<Option<usize>> {
    let Pattern { rows, columns, blocks, .. } = &*hats.pattern;
    let stiffness = |element: usize| scaling[rows.start(element)].powi(-2);
    let distance = |element: usize| match element.checked_sub(own_count) {
        Some(ghost) => (halo.ghosts[ghost].rank as usize, layers[ghost]),
        None => (halo.ranks.rank(), 0),
    };
    let anchor = |around: &[u32]| {
        let elements = around.iter().map(|&element| element as usize);
        let near = elements.filter(|&element| distance(element).1 <= TRUSTED_LAYERS);
        let least = f64::from(WEAK) * near.clone().map(stiffness).fold(0.0, f64::max);
        let stiff = near.filter(|&element| stiffness(element) >= least);
        stiff.min_by_key(|&element| distance(element))?.checked_sub(own_count)
    };
    blocks.transposed(columns.count()).iter().map(anchor).collect()
}

/// For each vertex, the name on which all ranks agree.
fn names(
    hats: &Matrix,
    halo: &Halo,
    anchors: &[Option<usize>],
    scaling: &[f64],
) -> Result<Vec<Name>> {
    let (Pattern { rows, columns, blocks, .. }, ranks) = (&*hats.pattern, &halo.ranks);
    let first = rows.count() - halo.ghosts.len();
    let values = |element: usize| {
        hats.padded_panel(element, &mut Vec::new())[..hats.pattern.panel_range(element).len()]
            .to_vec()
    };
    // All elements have equally many corners, so the ghosts' hats lie as they do here.
    let theirs = ranks.send(halo.sent.flat_map(|&element| values(element as usize)))?.items;
    let partner = |(vertex, anchor): (usize, &Option<usize>)| {
        let element = first + (*anchor)?;
        let (rows, start) = (rows.range(element), hats.pattern.panel_starts[first]);
        let length = rows.len() * columns.size(vertex);
        let offset = hats.pattern.find(element, vertex)?.start * rows.len();
        let hat = &values(element)[offset..][..length];
        let range = hats.pattern.panel_range(element);
        let distance = |other: &[f64]| -> f64 {
            let terms = hat.iter().zip(other).zip(scaling[rows.clone()].iter().cycle());
            terms.map(|((a, b), scale)| ((a - b) / scale).powi(2)).sum()
        };
        let corners = theirs[range.start - start..range.end - start].chunks(length).map(distance);
        let nearest = corners.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?.0;
        Some(blocks.starts[element] - blocks.starts[first] + nearest)
    };
    let partners: Vec<_> = anchors.iter().enumerate().map(partner).collect();
    let rank = ranks.rank() as u32;
    let mut names = Vec::from_iter((0..columns.count() as u32).map(|vertex| [rank, vertex]));
    for _ in 0..HANDOVERS {
        let of_corners =
            |&element: &u32| blocks[element as usize].iter().map(|&vertex| names[vertex as usize]);
        let theirs = ranks.send(halo.sent.flat_map(of_corners))?.items;
        for (name, partner) in names.iter_mut().zip(&partners) {
            *name = partner.map_or(*name, |corner| theirs[corner]);
        }
    }
    Ok(names)
}

/// The blocks of the coarse level. Each rank numbers those of its names that any rank uses.
struct Numbering {
    /// The names that this rank uses, ascending.
    names: Vec<Name>,
    blocks: Vec<BlockId>,
    /// The number of blocks that this rank owns.
    count: usize,
}

impl Numbering {
    fn new(ranks: &Ranks, mut names: Vec<Name>, size: usize) -> Result<Self> {
        names.sort_unstable();
        names.dedup();
        let mut asked = Messages::default();
        names.iter().for_each(|&[rank, vertex]| asked.push(rank as usize, [vertex]));
        let asked = ranks.send(asked)?;
        let mut own = asked.items.clone();
        own.sort_unstable();
        own.dedup();
        let (rank, size) = (ranks.rank() as u32, size as u32);
        let number = |vertex: &u32| own.partition_point(|other| other < vertex) as u32;
        let answers = asked.flat_map(|vertex| [BlockId { rank, number: number(vertex), size }]);
        Ok(Self { names, blocks: ranks.send(answers)?.items, count: own.len() })
    }
}

/// The first block rows of `hats`, with each vertex at the block column that `places` gives it, if
/// any. Two that fall together are added.
fn renumbered(
    hats: &Matrix,
    [rows, columns]: [&Arc<Partition>; 2],
    places: &[Option<u32>],
) -> Matrix {
    let list = |(): &mut (), element: usize, list: &mut Vec<u32>| {
        list.extend(hats.pattern.blocks[element].iter().filter_map(|&hat| places[hat as usize]));
        list.sort_unstable();
        list.dedup();
    };
    let blocks = Jagged::build(rows.count(), || (), list);
    let pattern = Arc::new(Pattern::new(rows.clone(), columns.clone(), blocks));
    Matrix::build(pattern.clone(), Vec::new, |scratch, element, panel| {
        let (length, kept) = (rows.size(element) * columns.max_size(), &pattern.blocks[element]);
        let sources = hats.padded_panel(element, scratch).chunks(length.max(1));
        for (&vertex, source) in hats.pattern.blocks[element].iter().zip(sources) {
            if let Some(place) = places[vertex as usize] {
                let target = &mut panel[kept.partition_point(|&other| other < place) * length..];
                target.iter_mut().zip(source).for_each(|(sum, value)| *sum += value);
            }
        }
    })
}
