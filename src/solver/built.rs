//! One attempt at a matrix: set up, uploaded, and described.

use super::engine::Engine;
use super::machine::{Machine, preload};
use super::source::Source;
use super::summary::summary;
use crate::hierarchy::{Hierarchy, Level};
use crate::setup::{Attempt, Draft, Problem, Setup, Spaces};
use crate::{Config, Error, Method, Result, Summary};

/// All that a solver knows of its hierarchy.
pub struct Built {
    /// Its time, and whether the blocks were detected, are for the solver to fill in.
    pub summary: Summary,
    /// For each block of each level that aggregates whole blocks, its block on the next.
    pub aggregates: Vec<Vec<u32>>,
    pub source: Source,
    /// Those of this rank's rows, as the user counts them.
    pub nonzeros: usize,
    /// If they can serve for other values.
    pub spaces: Option<Spaces>,
    /// The one in use, and those to try if it stalls.
    pub attempts: Vec<Attempt>,
    /// By its last level.
    pub is_near_singular: bool,
}

/// Where a hierarchy goes.
pub struct Site<'a> {
    pub machine: &'a mut Machine,
    /// An earlier one stays until the new one is ready for its upload: there may be no room for two.
    pub engine: &'a mut Option<Box<dyn Engine>>,
}

impl Site<'_> {
    /// Builds the first attempt at `problem`, or if that fails the last. `nonzeros` are the user's.
    pub fn build(&mut self, problem: &Problem, nonzeros: usize) -> Result<Built> {
        let (attempts, ranks) = (&problem.attempts[..], problem.matrix.ranks());
        let first = ranks.attempt(|| self.attempt(problem, nonzeros, attempts))?;
        let (mut built, reason) = match (first, attempts) {
            // The last attempt assumes least, and can leave its largest levels matrix-free.
            (Err(cause @ (Error::Memory { .. } | Error::Input(_))), [first, .., last])
                if problem.origin.is_fresh() =>
            {
                let reason = format!("{} failed: {cause}", first.method());
                let built = ranks
                    .attempt(|| self.attempt(problem, nonzeros, std::slice::from_ref(last)))?;
                (built.map_err(|other| least_need(cause, other))?, Some(reason))
            }
            (built, _) => (built?, problem.reason.clone()),
        };
        let note = reason.map(|own| format!("auto chose {}, because {own}", built.summary.method));
        built.summary.notes.splice(..0, note);
        Ok(built)
    }

    /// Builds the first of `attempts`.
    pub fn attempt(
        &mut self,
        problem: &Problem,
        nonzeros: usize,
        attempts: &[Attempt],
    ) -> Result<Built> {
        let config: &Config = &attempts[0].config;
        let draft =
            Draft::new(problem, config, self.machine.ranks.any(self.machine.gpu.is_some())?)?;
        let held = self.engine.as_ref().map_or(0, |own| own.bytes());
        // The entries of an operator are never on the device.
        let room = self.machine.room(config, held)?.filter(|_| problem.callback.is_none());
        let (finest, setup) = preload(room, &draft.system().clone(), || draft.build(room))?;
        config.interrupt.check()?;
        self.machine.ranks.check()?;
        log::info!("uploading the hierarchy");
        *self.engine = None;
        let placed = self.machine.place(finest, &setup.hierarchy, config)?;
        self.machine.settle(&placed);
        let summary = summary(&setup, &placed, nonzeros)?;
        *self.engine = Some(placed.engine);

        let Setup { hierarchy, spaces, is_near_singular, .. } = setup;
        let matrix = hierarchy.system().clone();
        Ok(Built {
            aggregates: aggregates(&hierarchy, summary.method),
            summary,
            nonzeros,
            source: match hierarchy.callback {
                Some(callback) => Source::Called { callback, blocks: matrix.pattern.rows.clone() },
                None => Source::Stored(matrix),
            },
            spaces: spaces.are_reusable().then_some(spaces),
            attempts: attempts.to_vec(),
            is_near_singular,
        })
    }
}

/// Of two attempts that failed, the first unless the second asks for less memory.
fn least_need(first: Error, second: Error) -> Error {
    match (&first, &second) {
        (Error::Memory { needed: own, .. }, Error::Memory { needed, .. }) if needed < own => second,
        (_, Error::Interrupted) => second,
        _ => first,
    }
}

/// Under `vertex`, functions overlap, and each block is counted to the last that reaches it.
fn aggregates(Hierarchy { levels, arrangement, .. }: &Hierarchy, method: Method) -> Vec<Vec<u32>> {
    let parents = |level: &Level| {
        let overlapping = level.transfer.as_ref().filter(|_| method == Method::Vertex);
        let pattern = level
            .factors()
            .map(|own| &own.tentative.pattern)
            .or(overlapping.map(|own| &own.prolongation.pattern))?;
        Some(pattern.blocks.iter().map(|own| own.last().copied().unwrap_or(0)).collect())
    };
    // Across ranks, the vertices of an element may all be another rank's.
    let most = if method == Method::Vertex && levels[0].operator.border.is_some() {
        1
    } else {
        levels.len()
    };
    let mut all: Vec<Vec<u32>> = levels.iter().take(most).map_while(parents).collect();
    if let (Some(first), Some(arrangement)) = (all.first_mut(), arrangement) {
        *first = arrangement.numbers.iter().map(|&own| first[own as usize]).collect();
    }
    all
}
