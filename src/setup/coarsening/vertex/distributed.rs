//! The vertex level of a mesh that is distributed over ranks.
//!
//! Each rank first has functions in a numbering of its own, and a name for each on which all ranks agree.
//! [Exact](super::exact) functions come with their names.
//!
//! Approximate hats are found as one process would, on the rank's elements and enough layers of ghosts
//! that the end of the overlap does not affect its own elements. The ranks must then
//! agree on which of their hats are the same: a vertex belongs to the lowest rank among the
//! elements around it, and is matched to a hat of that rank by its shape on one of those elements.

use std::sync::Arc;

use crate::hierarchy::Transfer;
use crate::matrix::{
    Arrangement, BlockId, Halo, Jagged, Matrix, OffDiagonal, Overlap, Partition, Pattern,
};
use crate::ranks::{Messages, Ranks};
use crate::setup::analysis::mesh::WEAK;
use crate::setup::coarsening::Coarse;
use crate::setup::fine::Fine;
use crate::setup::smoothing::Relaxed;
use crate::{Result, parallel};

/// Hats are compared on ghosts at most this far away. Beyond, the end of the overlap bends them.
const TRUSTED_LAYERS: usize = 2;

/// A vertex may belong to a rank that has passed it on in turn, as at a corner of several.
const HANDOVERS: usize = 3;

/// The rank that owns a function, and three numbers that tell it from the others of that rank.
pub type Name = [u32; 4];

/// The hats of the rank's elements, in the user's order of those. `find` gives those of one
/// process, for so many `fields`, and needs so many `layers`.
pub fn hats(
    fine: &Fine,
    layers: usize,
    fields: usize,
    find: &dyn Fn(&Fine) -> Result<Matrix>,
) -> Result<Matrix> {
    log::info!("level 0: fetching {layers} layers of the neighbours' elements");
    let Overlap { matrix, halo, layers } = Overlap::new(&fine.operator, layers)?;
    let (blocks, scaling) = (&fine.operator.pattern.rows, matrix.diagonal_scaling());
    let found = match matrix.rows() {
        0 => matrix,
        _ => {
            let mut wider = Fine::new(matrix, scaling.clone(), 0, fine.settings.clone());
            let order = (0..wider.operator.pattern.rows.count() as u32).collect();
            let factor = fine.arrangement.as_ref().map_or(1.0, |arranged| arranged.factor);
            wider.arrangement =
                Some(Arc::new(Arrangement::new(&wider.operator.pattern, order, factor)));
            find(&wider)?.widened()
        }
    };
    let anchors = anchors(&found, blocks.count(), (&halo, &layers), &scaling);
    named(fine, &found, &names(&found, &halo, &anchors, &scaling)?, fields)
}

/// The distributed prolongation, from the functions that this rank has `found` and their `names`. The
/// first block rows of `found` are those of the rank's elements.
pub fn named(fine: &Fine, found: &Matrix, names: &[Name], fields: usize) -> Result<Matrix> {
    let (blocks, ranks, functions) =
        (&fine.operator.pattern.rows, fine.operator.ranks(), &found.pattern.blocks);
    let mut is_used = vec![false; names.len()];
    functions.items[..functions.starts[blocks.count()]]
        .iter()
        .for_each(|&function| is_used[function as usize] = true);
    let used = names.iter().zip(is_used).filter_map(|(&name, is_used)| is_used.then_some(name));
    let Numbering { names: known, blocks: ids, count } =
        Numbering::new(ranks, used.collect(), fields)?;
    let is_own = |id: BlockId| id.rank as usize == ranks.rank();
    let halo = Halo::new(ranks, ids.iter().copied().filter(|&id| !is_own(id)).collect())?;
    let vertices = Arc::new(Partition::regular(count * fields, fields));
    let ids =
        parallel::map(names.len(), |at| known.binary_search(&names[at]).ok().map(|at| ids[at]));
    let part = |columns, place: &dyn Fn(BlockId) -> Option<u32>| {
        renumbered(found, [blocks, columns], &Vec::from_iter(ids.iter().map(|&id| place(id?))))
    };
    let own = part(&vertices, &|id| is_own(id).then_some(id.number));
    let outer = part(&halo.columns, &|id| (!is_own(id)).then(|| halo.column(id)));
    Ok(own.with_off_diagonal(Some(OffDiagonal::new(outer, halo))))
}

/// The Galerkin level of distributed `hats`. The rank's own block of the operator is nearly all of the
/// work, and goes as on one rank. Only its couplings to other ranks take general products.
pub fn level(fine: &Fine, hats: Matrix, on_face: Option<usize>) -> Result<Coarse> {
    log::info!("level 0: forming the coarse operator");
    let (operator, local) = (&fine.operator, hats.whole_rows());
    let [outer, beyond] =
        [operator, &hats].map(|of| of.off_diagonal.clone().expect("the level is distributed"));
    let (own, lists) = (operator.clone().with_off_diagonal(None), &local.pattern.blocks);
    let within = match lists.count() > 0 && lists.iter().all(|list| list.len() == lists[0].len()) {
        true => fine.numeric().galerkin_of_functions(&own, None, local, on_face)?.1.on_host()?,
        false => local.transposed()?.multiply(&own.multiply(&local)?)?,
    };
    let at_boundary = hats.filtered(|row, _, _| !outer.matrix.pattern.blocks[row].is_empty());
    let across = operator.off_diagonal_alone().multiply(&hats)?;
    let across =
        at_boundary.with_off_diagonal(Some(beyond.clone())).transposed()?.multiply(&across)?;
    let mut coarse = within.assembled(across, &beyond.halo)?;
    let mut prolongation = hats;
    if let Some(Arrangement { order, factor, .. }) = fine.arrangement.as_deref() {
        (prolongation, coarse) = (prolongation.with_rows(order), coarse.scaled(*factor));
    }
    if coarse.pattern.rows.max_size() == 1 {
        coarse = coarse.to_points();
    }
    let transfer =
        Transfer { prolongation: prolongation.transposable()?, restriction: None, factors: None };
    Ok(Coarse { transfer, operator: coarse, relaxed: Relaxed::All })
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
    let mut names = Vec::from_iter((0..columns.count() as u32).map(|vertex| [rank, vertex, 0, 0]));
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
        names.sort();
        names.dedup();
        let mut asked = Messages::default();
        names.iter().for_each(|name| asked.push(name[0] as usize, [*name]));
        let asked = ranks.send(asked)?;
        let mut own = asked.items.clone();
        own.sort();
        own.dedup();
        let (rank, size) = (ranks.rank() as u32, size as u32);
        let number = |vertex: &Name| own.partition_point(|other| other < vertex) as u32;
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
