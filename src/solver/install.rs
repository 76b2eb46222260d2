//! From a system to a hierarchy on the machine: analysis, plan, builder and upload.

use super::machine::{Machine, Preloaded};
use super::placement::Declined;
use super::summary::{aggregates, summary};
use crate::matrix::{Remote, System};
use crate::setup::analysis::Analysis;
use crate::setup::plan::{self, Candidate, Choice, Fallbacks, Plan};
use crate::setup::{Builder, Scheme, Spaces, trial};
use crate::{Config, Error, Method, Result, Summary, memory, solve};

/// All that a solver knows of the hierarchy on its machine.
pub struct Installed {
    /// The solver fills in the setup time, and whether the blocks were detected.
    pub summary: Summary,
    /// For each block of each level that aggregates whole blocks, its block on the next.
    pub aggregates: Vec<Vec<u32>>,
    /// Its matrix shares its storage with the CPU backend. An operator's entries are not kept.
    pub system: System,
    /// The coarse spaces, if they can serve for other values.
    pub spaces: Option<Spaces>,
    pub fallbacks: Fallbacks,
    /// See [`Hierarchy::is_remote`](crate::hierarchy::Hierarchy::is_remote).
    pub is_remote: bool,
}

impl Installed {
    /// Starts the notes with the `reason` for the method, and with its scheme.
    pub fn explained(mut self, reason: Option<String>) -> Self {
        let chosen = self.fallbacks.candidates[0];
        let how = chosen.scheme.filter(|scheme| !scheme.is_basic());
        let how = how.map(|scheme| format!("vertex uses {scheme}"));
        let why = reason.map(|reason| format!("auto chose {}, because {reason}", chosen.method));
        self.summary.notes.splice(..0, why.into_iter().chain(how));
        self
    }
}

impl Machine {
    /// Sets up with the method that the plan chooses or, if that fails, with its fallbacks. A
    /// `scheme` that is given is not chosen again.
    pub fn install(
        &mut self,
        system: &System,
        config: &Config,
        earlier: (Option<&Spaces>, Option<Scheme>),
    ) -> Result<Installed> {
        memory::guarded(system.nonzeros, || {
            match self.install_on_device(system, config, earlier)? {
                Ok(installed) => Ok(installed),
                Err(Declined { reason, uploaded }) => {
                    let mut installed =
                        self.install_from_host(&system.on_host()?, config, earlier, uploaded)?;
                    let note =
                        reason.map(|reason| format!("the setup ran on the host, because {reason}"));
                    installed.summary.notes.extend(note.filter(|_| self.gpu.is_some()));
                    Ok(installed)
                }
            }
        })
    }

    /// Analyses the system, and calls `then` with the choice. If the analysis of a matrix on a device
    /// needs the host, it returns the reason instead.
    pub(super) fn choose<R>(
        &mut self,
        system: &System,
        config: &Config,
        (kept, scheme): (Option<&Spaces>, Option<Scheme>),
        then: impl FnOnce(&mut Self, &Analysis, &Choice) -> Result<R>,
    ) -> Result<std::result::Result<R, &'static str>> {
        let allowed = plan::preconditioning(plan::asked_method(config), config, &system.hints);
        let wanted = kept.map_or(allowed, |kept| kept.preconditioning);
        let compresses = plan::compresses(
            kept.map_or(plan::asked_method(config), |kept| kept.method),
            self.gpu.is_some(),
        );
        let (analysis, ranks) = (&Analysis::of(system, wanted, compresses)?, system.matrix.ranks());
        if system.is_placed
            && let Some(reason) = analysis.needs_host()?
        {
            return Ok(Err(reason));
        }
        // New values may have changed which unknowns a saddle point keeps.
        let is_stale =
            ranks.any(kept.is_some_and(|kept| !kept.suit(&analysis.matrix.pattern.rows)))?;
        let kept = kept.filter(|_| !is_stale);
        // The plan counts the matrix itself, wherever that is.
        let placed = system.matrix.remote().map_or(0, |remote| remote.entries() * size_of::<f64>());
        let memory =
            self.budget(config)?.map(|budget| budget.bytes + placed as u64).or(config.memory_limit);
        let choice = Choice::new(analysis, config, kept)?;
        let choice = &choice.with_scheme(scheme, (analysis, config), memory, &trial::iterations)?;
        then(self, analysis, choice).map(Ok)
    }

    /// `uploaded` is the user's matrix, if that is on the device already.
    fn install_from_host(
        &mut self,
        system: &System,
        config: &Config,
        earlier: (Option<&Spaces>, Option<Scheme>),
        uploaded: Option<Preloaded>,
    ) -> Result<Installed> {
        let installed = self.choose(system, config, earlier, |machine, analysis, choice| {
            machine.build_any(analysis, choice, (earlier.1.is_none(), uploaded), config)
        })?;
        Ok(installed.expect("the matrix is on the host"))
    }

    /// Sets up with the first candidate or, if that fails and it `may_fall_back`, with another.
    fn build_any(
        &mut self,
        analysis: &Analysis,
        choice: &Choice,
        (may_fall_back, mut uploaded): (bool, Option<Preloaded>),
        config: &Config,
    ) -> Result<Installed> {
        let (system, ranks, kept) = (analysis.system, analysis.matrix.ranks(), choice.kept);
        let allowed = |method| plan::preconditioning(method, config, &system.hints);
        let mut build = |candidates: Vec<Candidate>| {
            let uploaded = uploaded.take();
            let method = candidates[0].method;
            // A method for the whole matrix starts again from that.
            let is_changed = if method == Method::Direct {
                analysis.original.is_some()
            } else {
                analysis.reduction().is_some()
            };
            if is_changed && allowed(method) < analysis.allowed && kept.is_none() {
                drop(uploaded);
                let whole = ranks.attempt(|| {
                    self.install(system, &config.clone().method(method), (None, None))
                })?;
                return Ok(whole.map(|whole| Installed {
                    fallbacks: Fallbacks { candidates, ..whole.fallbacks },
                    ..whole
                }));
            }
            ranks.attempt(|| self.build(analysis, (choice, candidates), uploaded, config))
        };
        let (first, mut reason) = (choice.candidates[0], choice.reason.clone());
        let mut outcome = build(choice.candidates.clone())?;
        if let (Err(cause), None, true) = (&outcome, kept, may_fall_back) {
            reason = Some(format!("{first} failed: {cause}"));
            for next in Fallbacks::after_setup(&choice.candidates, cause) {
                let Err(cause) = outcome else { break };
                outcome = build(vec![next])?.map_err(|other| least_need(cause, other));
            }
        }
        outcome.map(|installed| installed.explained(reason))
    }

    /// Sets up with the first of `candidates`.
    pub(super) fn build(
        &mut self,
        analysis: &Analysis,
        (choice, candidates): (&Choice, Vec<Candidate>),
        uploaded: Option<Preloaded>,
        config: &Config,
    ) -> Result<Installed> {
        let (system, on_gpu) = (analysis.system, self.ranks.any(self.gpu.is_some())?);
        // The entries of an operator are never on the device.
        let budget = self.budget(config)?.filter(|_| system.callback.is_none());
        let bytes = budget.as_ref().filter(|_| uploaded.is_none()).map_or(0, |budget| budget.bytes);
        let plan = Plan::new(analysis, (choice, candidates[0]), config, on_gpu, budget)?;
        let builder = Builder::new(analysis, plan)?;
        let matrix = builder.system().clone();
        let (finest, (mut hierarchy, spaces)) = self.preload(bytes, &matrix, || builder.build())?;
        if analysis.contrast.is_none_or(|contrast| contrast > solve::WIDE || contrast.is_nan()) {
            hierarchy.row_weights = solve::row_weights(&matrix)?;
        }
        config.interrupt.check()?;
        self.ranks.check()?;
        log::info!("uploading the hierarchy");
        self.load(finest.or(uploaded), (&hierarchy, system.is_placed), config)?;

        let is_near_singular = hierarchy.is_near_singular;
        let (mut matrix, mut candidates) = (matrix, candidates);
        // Without its entries, an operator can have no other setup.
        if system.callback.is_some() {
            if matrix.remote().is_some_and(Remote::was_downloaded) {
                hierarchy.notes.push("the setup needed the whole matrix of the operator".into());
            }
            matrix = matrix.off_diagonal_alone();
            candidates.truncate(1);
        }
        let summary = summary(&hierarchy, &spaces, self, system.nonzeros);
        Ok(Installed {
            summary: summary.inspect_err(|_| self.engine = None)?,
            aggregates: aggregates(&hierarchy),
            is_remote: hierarchy.is_remote(),
            system: System { matrix, ..system.clone() },
            spaces: spaces.are_reusable.then_some(spaces),
            fallbacks: Fallbacks {
                candidates,
                is_near_singular,
                keeps_gmres: false,
                is_exhausted: false,
            },
        })
    }
}

/// Of two setups that failed, the error of the first, unless the second asks for less memory.
fn least_need(first: Error, second: Error) -> Error {
    match (&first, &second) {
        (Error::Memory { needed: a, .. }, Error::Memory { needed: b, .. }) if b < a => second,
        (_, Error::Interrupted) => second,
        _ => first,
    }
}
