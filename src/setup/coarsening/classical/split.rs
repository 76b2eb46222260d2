//! Strong connections, and the splitting into coarse and fine points of Ruge and Stüben.

use std::collections::VecDeque;

use crate::matrix::{CsrMatrix, Jagged, Row};

/// The entries off the diagonal whose `size` is positive, and at least `threshold` times the
/// largest of their row.
pub fn strong(
    matrix: &CsrMatrix,
    threshold: f64,
    size: impl Fn(usize, f64) -> f64 + Sync,
) -> CsrMatrix {
    let fill = |_: &mut (), row: usize, entries: &mut Row| {
        let others = matrix.entries(row).filter(|entry| entry.0 as usize != row);
        let largest = others.clone().fold(0.0, |largest, entry| size(row, entry.1).max(largest));
        let least = (threshold * largest).max(f64::MIN_POSITIVE);
        entries.extend(others.filter(|entry| size(row, entry.1) >= least));
    };
    CsrMatrix::build(matrix.shape(), || (), fill)
}

pub struct Split {
    /// The coarse points, ascending.
    pub coarse: Vec<u32>,
    numbers: Vec<u32>,
}

const FINE: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
enum Point {
    Undecided,
    Coarse,
    Fine,
}

impl Split {
    /// `strong` lists the points on which each point depends strongly. Two fine points that are
    /// strongly connected always share a coarse one.
    pub fn new(strong: &Jagged<u32>) -> Self {
        let mut points = independent_set(strong);
        share_coarse_points(strong, &mut points);
        let coarse: Vec<u32> =
            (0..).zip(&points).filter(|p| *p.1 == Point::Coarse).map(|p| p.0).collect();
        let mut numbers = vec![FINE; points.len()];
        coarse.iter().zip(0..).for_each(|(&point, number)| numbers[point as usize] = number);
        Self { coarse, numbers }
    }

    /// A point's number on the coarse level, if it is there.
    #[inline]
    pub fn number(&self, point: usize) -> Option<u32> {
        Some(self.numbers[point]).filter(|&number| number != FINE)
    }
}

/// Takes the point that the most others depend on, fine ones counted twice, and makes those fine.
fn independent_set(strong: &Jagged<u32>) -> Vec<Point> {
    let dependents = strong.transposed(strong.count());
    let mut measures: Vec<usize> = dependents.iter().map(<[u32]>::len).collect();
    let mut points = vec![Point::Undecided; strong.count()];
    // A point is queued again whenever its measure changes; its older entries are passed over.
    let mut queues = vec![VecDeque::new(); 2 * measures.iter().max().unwrap_or(&0) + 1];
    (0..).zip(&measures).for_each(|(point, &measure)| queues[measure].push_back(point));
    let mut top = queues.len() - 1;
    while top > 0 {
        let Some(chosen) = queues[top].pop_front().map(|point: u32| point as usize) else {
            top -= 1;
            continue;
        };
        if points[chosen] != Point::Undecided || measures[chosen] != top {
            continue;
        }
        points[chosen] = Point::Coarse;
        let mut shift = |points: &[Point], others: &[u32], change: isize| {
            for &other in others.iter().filter(|&&other| points[other as usize] == Point::Undecided)
            {
                let measure = &mut measures[other as usize];
                *measure = measure.saturating_add_signed(change);
                queues[*measure].push_back(other);
                top = top.max(*measure);
            }
        };
        for fine in dependents[chosen].iter().map(|&point| point as usize) {
            if points[fine] == Point::Undecided {
                points[fine] = Point::Fine;
                shift(&points, &strong[fine], 1);
            }
        }
        shift(&points, &strong[chosen], -1);
    }
    // Nothing that is left depends on these.
    points.iter_mut().filter(|point| **point == Point::Undecided).for_each(|p| *p = Point::Fine);
    points
}

/// Where two fine neighbours share no coarse point, makes the neighbour coarse; if a point has two
/// such neighbours, it becomes coarse itself.
fn share_coarse_points(strong: &Jagged<u32>, points: &mut [Point]) {
    let mut serves = vec![usize::MAX; points.len()];
    for point in 0..points.len() {
        if points[point] != Point::Fine {
            continue;
        }
        let neighbours = || strong[point].iter().map(|&other| other as usize);
        neighbours()
            .filter(|&other| points[other] == Point::Coarse)
            .for_each(|other| serves[other] = point);
        let mut promoted = None;
        for other in neighbours().filter(|&other| points[other] == Point::Fine) {
            if !strong[other].iter().any(|&shared| serves[shared as usize] == point) {
                if promoted.replace(other).is_some() {
                    promoted = Some(point);
                    break;
                }
                serves[other] = point;
            }
        }
        if let Some(promoted) = promoted {
            points[promoted] = Point::Coarse;
        }
    }
}

#[test]
fn a_five_point_stencil_splits_into_red_and_black() {
    let strong = strong(&crate::testing::grid_laplacian(9, |_, _| 1.0), 0.25, |_, value| -value);
    let Split { coarse, .. } = Split::new(&strong.columns);
    assert!(coarse.len() >= 40 && coarse.iter().all(|point| point % 2 == coarse[0] % 2));
}
