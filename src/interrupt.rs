//! Ending a long call early, at the wish of the thread that made it.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Sender;

use crate::parallel::{Errand, Threads};
use crate::{Error, Ranks, Result};

type Question = AssertUnwindSafe<Arc<dyn Fn() -> bool + Send + Sync>>;

/// The caller's question, if there is one, and its answer for the other threads. Clones share both.
#[derive(Clone, Default)]
pub struct Interrupt(Option<Arc<(Question, AtomicBool)>>);

impl Interrupt {
    pub fn new(question: Arc<dyn Fn() -> bool + Send + Sync>) -> Self {
        Self(Some(Arc::new((AssertUnwindSafe(question), AtomicBool::new(false)))))
    }

    /// The same question with an answer of its own, for one solver.
    pub fn unshared(&self) -> Self {
        self.0.as_deref().map_or(Self(None), |(question, _)| Self::new(question.0.clone()))
    }

    pub fn or(self, fallback: &Self) -> Self {
        Self(self.0.or_else(|| fallback.0.clone()))
    }

    /// Runs `work` on `threads`. Meanwhile the calling thread asks the question, and makes the MPI
    /// calls of `ranks`.
    pub fn watch<R: Send>(
        &self,
        threads: &Threads,
        ranks: &Ranks,
        work: impl FnOnce() -> R + Send,
    ) -> R {
        if threads.are_current() || self.0.is_none() && !ranks.is_funnelled() {
            return threads.run(work);
        }
        self.watch_with_errands(threads, |caller| ranks.through(caller, work))
    }

    /// The same for `work` that sends the calling thread errands, which must be none of the `threads`.
    pub fn watch_with_errands<R: Send>(
        &self,
        threads: &Threads,
        work: impl FnOnce(Sender<Errand>) -> R + Send,
    ) -> R {
        let ask = || {
            if let Some((question, answer)) = self.0.as_deref()
                && !answer.load(Relaxed)
            {
                answer.store(question.0(), Relaxed);
            }
        };
        let result = threads.run_beside(work, ask);
        self.0.as_deref().inspect(|(_, answer)| answer.store(false, Relaxed));
        result
    }

    /// Fails if the answer was yes. This is for work under [`Interrupt::watch`].
    pub fn check(&self) -> Result<()> {
        self.end_if(|(_, answer)| answer.load(Relaxed))
    }

    /// Asks the question now, and fails on a yes. This is for work on the calling thread.
    pub fn ask(&self) -> Result<()> {
        self.end_if(|(question, _)| question.0())
    }

    fn end_if(&self, holds: impl FnOnce(&(Question, AtomicBool)) -> bool) -> Result<()> {
        if self.0.as_deref().is_some_and(holds) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

impl PartialEq for Interrupt {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }
}

impl fmt::Debug for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}
