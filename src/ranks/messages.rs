//! Messages between pairs of ranks.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::Pod;

use super::{Group, Ranks};
use crate::Result;

/// The stretch of a buffer that goes to one rank, or comes from it.
#[derive(Clone, Debug)]
pub struct Route {
    pub rank: usize,
    pub range: Range<usize>,
}

/// Items for some ranks, or from them, in the order of the ranks.
#[derive(Clone, Debug)]
pub struct Messages<T> {
    /// No route is empty, and their ranges follow each other from 0.
    pub routes: Vec<Route>,
    pub items: Vec<T>,
}

impl<T> Default for Messages<T> {
    fn default() -> Self {
        Self { routes: Vec::new(), items: Vec::new() }
    }
}

impl<T> Messages<T> {
    /// The first list is for rank 0, the second for rank 1, and so on.
    #[cfg(feature = "cli")]
    pub fn by_rank(lists: impl IntoIterator<Item = impl IntoIterator<Item = T>>) -> Self {
        let mut messages = Self::default();
        lists.into_iter().enumerate().for_each(|(rank, list)| messages.push(rank, list));
        messages
    }

    /// Adds items for a rank that is not below any earlier one.
    pub fn push(&mut self, rank: usize, items: impl IntoIterator<Item = T>) {
        let start = self.items.len();
        self.items.extend(items);
        match (self.routes.last_mut(), self.items.len()) {
            (Some(last), end) if last.rank == rank => last.range.end = end,
            (_, end) if end > start => self.routes.push(Route { rank, range: start..end }),
            _ => {}
        }
    }

    /// Each item with its rank.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        self.routes.iter().flat_map(|&Route { rank, ref range }| {
            self.items[range.clone()].iter().map(move |item| (rank, item))
        })
    }

    /// Messages to the same ranks that carry `width` of `items` for each item of these.
    pub fn widened<U>(&self, width: usize, items: Vec<U>) -> Messages<U> {
        let wide = |range: &Range<usize>| range.start * width..range.end * width;
        let widen = |route: &Route| Route { range: wide(&route.range), ..*route };
        Messages { routes: self.routes.iter().map(widen).collect(), items }
    }

    /// What `expand` makes of each item, for the same rank.
    pub fn flat_map<U, I: IntoIterator<Item = U>>(&self, expand: impl Fn(&T) -> I) -> Messages<U> {
        let mut all = Messages::default();
        self.iter().for_each(|(rank, item)| all.push(rank, expand(item)));
        all
    }
}

/// Two buffers, on the host or on a device, with the stretches to send and to receive.
#[cfg_attr(not(feature = "mpi"), expect(dead_code))]
pub struct Transfer<'a> {
    pub(super) outgoing: (*const u8, &'a [Route]),
    pub(super) incoming: (*mut u8, &'a [Route]),
    pub(super) item_size: usize,
    buffers: PhantomData<&'a mut [u8]>,
}

impl<'a> Transfer<'a> {
    pub fn of<T: Pod>(outgoing: &'a [T], incoming: &'a mut [T], routes: [&'a [Route]; 2]) -> Self {
        let buffers = [outgoing.as_ptr().cast_mut(), incoming.as_mut_ptr()];
        let lengths = [outgoing.len(), incoming.len()];
        #[allow(unsafe_code)]
        // SAFETY: both slices stay borrowed for as long as the transfer lives.
        unsafe {
            Self::at(buffers, lengths, routes)
        }
    }

    /// # Safety
    ///
    /// The buffers must have these lengths in memory that MPI can reach, and nothing else may use
    /// them while the result lives. The first is only read.
    #[allow(unsafe_code)]
    pub unsafe fn at<T: Pod>(
        buffers: [*mut T; 2],
        lengths: [usize; 2],
        routes: [&'a [Route]; 2],
    ) -> Self {
        for (routes, length) in routes.iter().zip(lengths) {
            assert!(routes.iter().all(|route| route.range.end <= length));
            assert!(routes.is_sorted_by(|a, b| a.range.end <= b.range.start));
        }
        Self {
            outgoing: (buffers[0].cast(), routes[0]),
            incoming: (buffers[1].cast(), routes[1]),
            item_size: size_of::<T>(),
            buffers: PhantomData,
        }
    }
}

impl Ranks {
    /// Delivers the messages of all ranks, and returns those that this one receives.
    pub(crate) fn send<T: Pod + Send>(&self, messages: Messages<T>) -> Result<Messages<T>> {
        self.check()?;
        Ok(match &self.0 {
            Some(group) => group.send(messages),
            None => messages,
        })
    }

    /// Returns on every rank the items of the rank `from`.
    pub(crate) fn broadcast<T: Pod + Send>(&self, from: usize, items: &[T]) -> Result<Vec<T>> {
        self.collectively(items.to_vec(), |group| group.broadcast(from, items))
    }

    /// Like [`Ranks::send`], but each rank knows its `incoming` routes, so only neighbours talk.
    pub(crate) fn send_along<T: Pod + Send>(
        &self,
        messages: Messages<T>,
        incoming: Vec<Route>,
    ) -> Result<Vec<T>> {
        self.check()?;
        Ok(match &self.0 {
            Some(group) => group.send_along(messages, incoming).items,
            None => messages.items,
        })
    }

    /// A halo exchange of a solve, on a thread that may call MPI. `meanwhile` must not panic.
    pub(crate) fn transfer(&self, transfer: Transfer, meanwhile: &mut dyn FnMut()) {
        let group = self.0.as_ref().expect("a halo has other ranks");
        if !group.is_failure_known.load(Relaxed) {
            group.link.transfer(transfer, meanwhile);
        }
    }
}

impl Group {
    fn send<T: Pod + Send>(self: &Arc<Self>, messages: Messages<T>) -> Messages<T> {
        let lengths = Vec::from_iter(
            messages.routes.iter().map(|route| (route.rank, route.range.len() as u64)),
        );
        let (mut senders, mut incoming) =
            (self.on_link(move |link| link.announce(&lengths)), Messages::default());
        senders.sort_unstable();
        senders.into_iter().for_each(|(rank, length)| {
            incoming.push(rank, std::iter::repeat_n((), length as usize))
        });
        self.send_along(messages, incoming.routes)
    }

    pub(super) fn broadcast<T: Pod + Send>(self: &Arc<Self>, from: usize, items: &[T]) -> Vec<T> {
        let mut items = items.to_vec();
        self.on_link(move |link| {
            let mut length = items.len();
            link.broadcast(from, bytemuck::bytes_of_mut(&mut length));
            items.resize(length, T::zeroed());
            link.broadcast(from, bytemuck::cast_slice_mut(&mut items));
            items
        })
    }

    fn send_along<T: Pod + Send>(
        self: &Arc<Self>,
        messages: Messages<T>,
        routes: Vec<Route>,
    ) -> Messages<T> {
        self.on_link(move |link| {
            let mut items = bytemuck::zeroed_vec(routes.last().map_or(0, |last| last.range.end));
            let transfer = Transfer::of(&messages.items, &mut items, [&messages.routes, &routes]);
            link.transfer(transfer, &mut || ());
            Messages { routes, items }
        })
    }
}
