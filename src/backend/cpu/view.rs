//! Vectors that threads write in some places while they read others, as a substitution needs.

use std::marker::PhantomData;
use std::ops::Range;

/// A vector that is read in parts. Unlike a slice, it claims nothing of the parts that are not read.
#[derive(Clone, Copy)]
pub struct View<'a, T> {
    first: *const T,
    length: usize,
    vector: PhantomData<&'a [T]>,
}

// SAFETY: a view only reads, as a shared slice does.
unsafe impl<T: Sync> Sync for View<'_, T> {}

impl<'a, T> View<'a, T> {
    pub fn of(vector: &'a [T]) -> Self {
        Self { first: vector.as_ptr(), length: vector.len(), vector: PhantomData }
    }

    #[inline(always)]
    pub fn entry(self, index: u32) -> T
    where
        T: Copy,
    {
        assert!((index as usize) < self.length);
        // SAFETY: as for a part.
        unsafe { *self.first.add(index as usize) }
    }

    /// `count` entries from `first` on.
    #[inline(always)]
    pub fn part(self, first: u32, count: usize) -> &'a [T] {
        self.range(first as usize, count)
    }

    /// The same for a vector of any length.
    #[inline(always)]
    pub fn range(self, first: usize, count: usize) -> &'a [T] {
        assert!(count <= self.length && first <= self.length - count);
        // SAFETY: the part is within the vector. Nothing writes it: the view is of a shared slice,
        // or the caller of `Shared::view` has promised so.
        unsafe { std::slice::from_raw_parts(self.first.add(first), count) }
    }
}

/// A vector that is written in parts.
pub struct Shared<'a, T> {
    first: *mut T,
    length: usize,
    vector: PhantomData<&'a mut [T]>,
}

// SAFETY: all access goes through unsafe methods, whose callers keep the threads apart.
unsafe impl<T: Send + Sync> Sync for Shared<'_, T> {}

impl<'a, T> Shared<'a, T> {
    pub fn length(&self) -> usize {
        self.length
    }

    pub fn of(vector: &'a mut [T]) -> Self {
        Self { first: vector.as_mut_ptr(), length: vector.len(), vector: PhantomData }
    }

    /// # Safety
    ///
    /// No part may be read through the view while it is held through [`Shared::part`].
    pub unsafe fn view(&self) -> View<'_, T> {
        View { first: self.first, length: self.length, vector: PhantomData }
    }

    /// # Safety
    ///
    /// Nothing else may read or write the part while it is held.
    #[inline(always)]
    #[expect(clippy::mut_from_ref)]
    pub unsafe fn part(&self, range: Range<usize>) -> &mut [T] {
        assert!(range.start <= range.end && range.end <= self.length);
        // SAFETY: the part is within the vector, and the caller's alone.
        unsafe { std::slice::from_raw_parts_mut(self.first.add(range.start), range.len()) }
    }
}
