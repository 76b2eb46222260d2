//! Which way transport goes through the elements.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::matrix::Jagged;
use crate::parallel::places;

/// A block must outweigh its transposed twin by this factor, so that round-off is no flow.
const UPWIND: f32 = 1.001;

/// The order in which each element comes after those upwind of it, as far as there is one.
pub struct Flow {
    pub order: Vec<u32>,
    /// Of the couplings between elements, the share that goes one way only.
    pub one_way: f64,
    /// The share that a sweep in this order cannot follow.
    pub against: f64,
}

impl Flow {
    /// An element is upwind of another if it weighs more in the other's equations than the reverse.
    /// `norms` are those of the `blocks` of the equilibrated matrix.
    pub fn of(blocks: &Jagged<u32>, norms: &Jagged<f32>) -> Self {
        let excess = |(): &mut (), element: usize, upwind: &mut Vec<(u32, f32)>| {
            for (&other, &norm) in blocks[element].iter().zip(&norms[element]) {
                let back = blocks[other as usize].binary_search(&(element as u32));
                let back = back.map_or(0.0, |position| norms[other as usize][position]);
                if norm > UPWIND * back {
                    upwind.push((other, norm - back));
                }
            }
        };
        let upwind = Jagged::build(blocks.count(), || (), excess);
        let order = sorted(&upwind);

        let places = places(&order);
        let mut halves = [0.0; 2];
        for element in 0..blocks.count() {
            for (&other, &norm) in blocks[element].iter().zip(&norms[element]) {
                if other as usize != element {
                    let is_later = places[other as usize] > places[element];
                    halves[usize::from(is_later)] += f64::from(norm);
                }
            }
        }
        let all = (halves[0] + halves[1]).max(f64::MIN_POSITIVE);
        let one_way = upwind.items.iter().map(|edge| f64::from(edge.1)).sum::<f64>() / all;
        Self { order, one_way, against: halves[1] / all }
    }
}

/// Kahn's topological order. Where every element that is left waits for another, as in a
/// recirculating flow, the one with the least share of its inflow still unknown goes next.
fn sorted(upwind: &Jagged<(u32, f32)>) -> Vec<u32> {
    let count = upwind.count();
    let edges = (0..count).flat_map(|to| {
        upwind[to].iter().map(move |&(from, weight)| (from as usize, (to as u32, weight)))
    });
    let downwind = Jagged::group(count, edges);
    let inflow = |element: usize| upwind[element].iter().map(|edge| edge.1).sum::<f32>();
    let mut waiting: Vec<usize> = upwind.iter().map(<[_]>::len).collect();
    let mut unknown: Vec<f32> = (0..count).map(inflow).collect();
    let mut order: Vec<u32> = (0..count as u32).filter(|&i| waiting[i as usize] == 0).collect();
    let (mut blocked, mut touched, mut untouched) =
        (BinaryHeap::new(), Vec::new(), 0..count as u32);
    for done in 0..count {
        if done == order.len() {
            let pending = touched.drain(..).filter(|&i: &u32| waiting[i as usize] > 0);
            let share = |i: u32| (unknown[i as usize] / inflow(i as usize)).max(0.0).to_bits();
            blocked.extend(pending.map(|i| Reverse((share(i), i))));
            let mut choices =
                std::iter::from_fn(|| blocked.pop()).map(|Reverse((_, i))| i).chain(&mut untouched);
            let next = choices.find(|&i| waiting[i as usize] > 0).expect("an element is left");
            waiting[next as usize] = 0;
            order.push(next);
        }
        for &(next, weight) in &downwind[order[done] as usize] {
            unknown[next as usize] -= weight;
            match waiting[next as usize] {
                0 => continue,
                1 => order.push(next),
                _ => touched.push(next),
            }
            waiting[next as usize] -= 1;
        }
    }
    order
}

#[test]
fn a_ring_is_cut_where_it_is_weakest() {
    // 4 feeds the ring 2, 0, 3, 1, whose return to 2 is weak.
    let upwind = [&[(2, 1.0)][..], &[(3, 1.0)], &[(4, 1.0), (1, 0.1)], &[(0, 1.0)], &[]];
    assert_eq!(
        sorted(&upwind.iter().map(|edges| edges.iter().copied()).collect()),
        [4, 2, 0, 3, 1]
    );
}
