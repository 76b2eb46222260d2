//! Finds the two classes of unknowns of a saddle point `[A Bᵀ; B -C]`.
//!
//! In a symmetric matrix their diagonal entries have opposite signs, and so they do once the rows of
//! `[A Bᵀ; -B C]` have been given the signs that make it symmetric. In any matrix, a constraint such as
//! incompressibility has zeros there.

use std::collections::BTreeMap;

use crate::Result;
use crate::matrix::{Matrix, Partition, Survey};
use crate::setup::analysis::balancing::Balanced;
use crate::setup::analysis::{Sample, is_symmetric};

/// If this share of the elements agrees on the classes, the rest are made to agree too. They differ
/// where a row has been replaced, as to pin the pressure.
const MAJORITY: f64 = 0.9;

/// Whether each unknown is in the smaller class, if the matrix has two that are coupled.
pub fn find(matrix: &Matrix, diagonal: &[f64], symmetric: bool) -> Result<Option<Vec<bool>>> {
    let signed = if symmetric { None } else { symmetric_by_signs(matrix)? };
    let (matrix, symmetric) = (signed.as_ref().unwrap_or(matrix), symmetric || signed.is_some());
    let of_signed = signed.as_ref().map(Matrix::diagonal);
    let (ranks, diagonal) = (matrix.ranks(), of_signed.as_deref().unwrap_or(diagonal));
    let count = |test: fn(&f64) -> bool| diagonal.iter().filter(|entry| test(entry)).count() as f64;
    let [positive, negative, zero] =
        ranks.sums([|x: &f64| *x > 0.0, |x: &f64| *x < 0.0, |x: &f64| *x == 0.0].map(count))?;
    if zero == 0.0 && (positive == 0.0 || negative == 0.0) {
        return Ok(None);
    }
    let blocks = &matrix.pattern.rows;
    let largest = matrix.row_maxima();
    let sign = |row: usize| match diagonal[row] {
        entry if entry.abs() <= Survey::ZERO * largest[row] => 0,
        entry => {
            if symmetric && entry < 0.0 {
                -1
            } else {
                1
            }
        }
    };
    let signs: Vec<i8> = (0..matrix.rows()).map(sign).collect();
    // For each row, its largest entry in the columns of each sign.
    let reach = blocks.fill(
        || (),
        |(), element, reach: &mut [[f64; 3]]| {
            matrix.for_each_entry(element, |row, column, value, _| {
                let most = &mut reach[row - blocks.start(element)][(signs[column] + 1) as usize];
                *most = most.max(value.abs());
            })
        },
    );
    // Each class is semidefinite, so a zero on the diagonal is coupled only to the other class.
    let is_negative =
        |row: usize| if signs[row] == 0 { reach[row][2] >= reach[row][0] } else { signs[row] < 0 };
    let mut classes = Vec::from_iter((0..matrix.rows()).map(is_negative));
    let is_coupled = (0..matrix.rows())
        .any(|row| classes[row] && reach[row][2] > 0.0 || !classes[row] && reach[row][0] > 0.0);
    let is_regular = regularise(&mut classes, blocks);
    let negatives = classes.iter().filter(|&&is| is).count();
    let [coupled, irregular, negatives, rows] = ranks.sums([
        is_coupled.into(),
        (!is_regular).into(),
        negatives as f64,
        classes.len() as f64,
    ])?;
    if 2.0 * negatives > rows {
        classes.iter_mut().for_each(|class| *class = !*class);
    }
    Ok((coupled > 0.0 && irregular == 0.0 && negatives > 0.0 && negatives < rows)
        .then_some(classes))
}

/// The matrix with the same rows negated in each element, if that makes it symmetric.
fn symmetric_by_signs(matrix: &Matrix) -> Result<Option<Matrix>> {
    let signs = if matrix.rows() > 0 { row_signs(matrix) } else { Some(Vec::new()) };
    let has_failed = matrix.ranks().any(signs.is_none())?;
    let Some(signs) = signs.filter(|_| !has_failed) else { return Ok(None) };
    let factors = signs.into_iter().cycle().take(matrix.rows()).collect();
    let signed = Balanced::by_rows(matrix, factors, false).matrix;
    Ok(is_symmetric(&signed, None)?.then_some(signed))
}

/// The signs that would do so around one element, if any is negative.
pub fn row_signs(matrix: &Matrix) -> Option<Vec<f64>> {
    let (size, element) = (matrix.pattern.rows.uniform_size()?, Sample::centre(matrix));
    let (own, mut scratch) = (matrix.panel(element, &mut Vec::new()).to_owned(), Vec::new());
    // For two unknowns of an element, the sum of the products of their mirrored entries.
    let (mut products, least) = (vec![0.0; size * size], Survey::ZERO * own.norm_max());
    for (other, within) in matrix.pattern.blocks_in(element) {
        let back = matrix.panel(other, &mut scratch).get(.., matrix.pattern.find(other, element)?);
        for (i, j) in (0..size * size).map(|k| (k / size, k % size)) {
            let (entry, mirrored) = (own[(i, within.start + j)], back[(j, i)]);
            if (entry.abs() - mirrored.abs()).abs() > least {
                return None;
            } else if entry.abs() > least {
                products[i * size + j] += entry * mirrored;
            }
        }
    }
    let (mut signs, mut waiting) = (vec![0.0; size], vec![(0, 1.0)]);
    while let Some((i, sign)) = waiting.pop() {
        if signs[i] == 0.0 {
            signs[i] = sign;
            let coupled = (0..size).map(|j| (j, products[i * size + j] + products[j * size + i]));
            waiting.extend(coupled.filter(|c| c.1 != 0.0).map(|(j, sum)| (j, sign * sum.signum())));
        }
    }
    (signs.contains(&-1.0) && !signs.contains(&0.0)).then_some(signs)
}

/// Says whether the elements of each size are divided alike, or else each lie in one class. The
/// diagonal of a matrix that is merely indefinite changes its sign here and there.
fn regularise(classes: &mut [bool], blocks: &Partition) -> bool {
    let is_mixed = |pattern: &[bool]| pattern.contains(&true) && pattern.contains(&false);
    let (mut counts, mut sizes) =
        (BTreeMap::<&[bool], f64>::new(), vec![0.0; blocks.max_size() + 1]);
    for element in 0..blocks.count() {
        *counts.entry(&classes[blocks.range(element)]).or_default() += 1.0;
        sizes[blocks.size(element)] += 1.0;
    }
    // One exception is allowed however few the elements are.
    let is_usual = |(pattern, count): &(&[bool], f64)| {
        is_mixed(pattern) && count + 1.0 >= MAJORITY * sizes[pattern.len()]
    };
    let usual = BTreeMap::from_iter(
        counts.into_iter().filter(is_usual).map(|(pattern, _)| (pattern.len(), pattern.to_vec())),
    );
    (0..blocks.count()).all(|element| {
        let own = &mut classes[blocks.range(element)];
        usual.get(&own.len()).map(|pattern| own.copy_from_slice(pattern)).is_some()
            || !is_mixed(own)
    })
}
