//! The pools of threads that work runs on.

use std::error::Error as _;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::{Task, lock};
use crate::{Error, Result};

/// The process that has started rayon's global pool, and why that failed if it did.
static GLOBAL: OnceLock<(u32, Option<String>)> = OnceLock::new();

/// The threads that a solver computes on, with the process that has started them.
#[derive(Clone, Default)]
pub struct Threads(Option<Arc<(ThreadPool, u32)>>);

impl Threads {
    /// A pool of `count` threads, or with `None` the caller's rayon pool.
    pub fn new(count: Option<usize>) -> Result<Self> {
        let failure = |cause: &dyn ToString| {
            Error::Resource(format!("cannot start the threads: {}", cause.to_string()))
        };
        match count {
            Some(count) => match ThreadPoolBuilder::new().num_threads(count).build() {
                Ok(pool) => Ok(Self(Some(Arc::new((pool, std::process::id()))))),
                Err(cause) => Err(failure(&cause)),
            },
            None if rayon::current_thread_index().is_some() => Ok(Self(None)),
            None => start_global().1.as_ref().map_or(Ok(Self(None)), |cause| Err(failure(cause))),
        }
    }

    /// The pool, unless it is rayon's global one.
    fn pool(&self) -> Option<&ThreadPool> {
        let is_inherited = |process: u32| process != std::process::id();
        match self.0.as_deref() {
            Some(&(ref pool, process)) if is_inherited(process) => {
                Some(replacement(pool.current_num_threads()))
            }
            Some((pool, _)) => Some(pool),
            None => is_inherited(start_global().0).then(|| replacement(0)),
        }
    }

    /// Whether this thread is one of them.
    pub fn are_current(&self) -> bool {
        let is_in = |pool: &ThreadPool| pool.current_thread_index().is_some();
        rayon::current_thread_index().is_some()
            && self.0.as_deref().is_none_or(|own| is_in(&own.0) || self.pool().is_some_and(is_in))
    }

    /// Runs `work` on one of the threads, where forking costs least.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        let (mut work, mut result) = (Some(work), None);
        self.enter(&mut || result = work.take().map(|work| work()));
        result.expect("the task has run")
    }

    /// The same from another thread, which runs the errands that `work` sends it, and calls `meanwhile`
    /// at least 20 times a second.
    pub fn run_beside<R: Send>(
        &self,
        work: impl FnOnce(Sender<Errand>) -> R + Send,
        meanwhile: impl Fn(),
    ) -> R {
        let (mut work, mut result) = (Some(work), None);
        self.serve(&mut |sender| result = work.take().map(|work| work(sender)), &meanwhile);
        result.expect("the task has run")
    }

    fn serve(&self, work: &mut (dyn FnMut(Sender<Errand>) + Send), meanwhile: &dyn Fn()) {
        let (sender, errands) = mpsc::channel::<Errand>();
        let wait = || loop {
            match errands.recv_timeout(Duration::from_millis(50)) {
                Ok(errand) => errand(),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            meanwhile();
        };
        match self.pool() {
            Some(pool) => pool.in_place_scope(|scope| (scope.spawn(|_| work(sender)), wait())),
            None => rayon::in_place_scope(|scope| (scope.spawn(|_| work(sender)), wait())),
        };
    }

    fn enter(&self, task: Task) {
        if self.are_current() {
            return task();
        }
        match self.pool() {
            Some(pool) => pool.install(task),
            None => rayon::scope(|_| task()),
        }
    }
}

/// Work that only the calling thread may do.
pub type Errand = Box<dyn FnOnce() + Send>;

/// Runs `work` in the caller's rayon pool or, outside of any, on one thread. This is for calls that
/// have no parameters, and so cannot know how many cores are theirs.
pub fn unspread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    /// Pools of one thread that no call is using.
    static IDLE: Mutex<Vec<Threads>> = Mutex::new(Vec::new());
    if rayon::current_thread_index().is_some() {
        return work();
    }
    let idle = lock(&IDLE).pop();
    let single = idle.map_or_else(|| Threads::new(Some(1)), Ok)?;
    let outcome = single.run(work);
    lock(&IDLE).push(single);
    outcome
}

fn start_global() -> &'static (u32, Option<String>) {
    // An error without a source only says that the program has started the pool itself.
    let start = || ThreadPoolBuilder::new().build_global().err()?.source().map(ToString::to_string);
    GLOBAL.get_or_init(|| (std::process::id(), start()))
}

/// This process's pool of `count` threads, or with 0 of one for each core. It stands in for those that
/// were started before a `fork`, whose threads the child does not have.
fn replacement(count: usize) -> &'static ThreadPool {
    static POOLS: Mutex<Vec<((u32, usize), &ThreadPool)>> = Mutex::new(Vec::new());
    let (key, mut pools) = ((std::process::id(), count), lock(&POOLS));
    pools.iter().find(|pool| pool.0 == key).map(|pool| pool.1).unwrap_or_else(|| {
        let pool = ThreadPoolBuilder::new().num_threads(count).build();
        pools.push((key, Box::leak(Box::new(pool.expect("the parent could start as many")))));
        pools[pools.len() - 1].1
    })
}
