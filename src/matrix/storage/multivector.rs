//! Many vectors at once, stored row by row.

use std::ops::Range;

use faer::{Col, ColRef, MatMut, MatRef};

use crate::Result;
use crate::parallel::{coarse_grain, for_each_chunk};
use crate::random::Seed;
use crate::ranks::Ranks;

/// The entries of a cache line, and of the widest register.
pub const CACHE_LINE: usize = 8;

/// A tall dense matrix. Each row is contiguous, aligned, and padded with zeros to cache lines.
pub struct MultiVector {
    storage: Vec<f64>,
    rows: usize,
    columns: usize,
}

impl MultiVector {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let storage = vec![0.0; rows * columns.next_multiple_of(CACHE_LINE) + CACHE_LINE];
        Self { storage, rows, columns }
    }

    /// Independent normal entries, with one standard deviation for each row.
    pub fn gaussian(deviations: &[f64], columns: usize, seed: Seed) -> Self {
        let mut vectors = Self::zeros(deviations.len(), columns);
        let stride = vectors.stride();
        seed.fill_gaussian(vectors.values_mut());
        for_each_chunk(
            vectors.values_mut(),
            stride * coarse_grain(deviations.len()),
            &|first, rows| {
                for (row, deviation) in rows.chunks_mut(stride).zip(&deviations[first / stride..]) {
                    row[..columns].iter_mut().for_each(|value| *value *= deviation);
                    row[columns..].fill(0.0);
                }
            },
        );
        vectors
    }

    /// Appends `more` vectors, each scaled to the Frobenius norm of the present ones, or to one if
    /// that is zero. Norms are taken after dividing by the diagonal `scaling`.
    pub fn with_vectors(&self, more: &[Vec<f64>], scaling: &[f64], ranks: &Ranks) -> Result<Self> {
        let length = |vector: ColRef<f64>| {
            Col::from_fn(scaling.len(), |row| vector[row] / scaling[row]).norm_l2()
        };
        let norm = ranks.length(self.as_dense().col_iter().map(length).fold(0.0, f64::hypot))?;
        let mut all = Self::zeros(self.rows, self.columns + more.len());
        let (mut front, back) = all.as_dense_mut().split_at_col_mut(self.columns);
        front.copy_from(self.as_dense());
        for (mut column, vector) in back.col_iter_mut().zip(more) {
            let vector = ColRef::from_slice(vector);
            let factor = if norm > 0.0 { norm } else { 1.0 } / ranks.length(length(vector))?;
            column.copy_from(vector * factor);
        }
        Ok(all)
    }

    /// Appends rows of zeros, or drops the last rows.
    pub fn resized(self, rows: usize) -> Self {
        if rows <= self.rows {
            return Self { rows, ..self };
        }
        let mut longer = Self::zeros(rows, self.columns);
        longer.values_mut()[..self.values().len()].copy_from_slice(self.values());
        longer
    }

    /// The number of vectors.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The vectors as the columns of a matrix.
    pub fn as_dense(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(self.values(), self.rows, self.stride())
            .get(.., ..self.columns)
    }

    /// The vectors as the columns of a matrix.
    pub fn as_dense_mut(&mut self) -> MatMut<'_, f64> {
        let (rows, columns, stride) = (self.rows, self.columns, self.stride());
        MatMut::from_row_major_slice_mut(self.values_mut(), rows, stride).get_mut(.., ..columns)
    }

    /// The distance between rows.
    pub fn stride(&self) -> usize {
        self.columns.next_multiple_of(CACHE_LINE)
    }

    fn aligned(&self) -> Range<usize> {
        let first = self.storage.as_ptr().align_offset(CACHE_LINE * size_of::<f64>()) % CACHE_LINE;
        first..first + self.rows * self.stride()
    }

    /// All rows, with their padding.
    pub fn values(&self) -> &[f64] {
        &self.storage[self.aligned()]
    }

    /// All rows, with their padding, which must stay zero.
    pub fn values_mut(&mut self) -> &mut [f64] {
        let range = self.aligned();
        &mut self.storage[range]
    }
}
