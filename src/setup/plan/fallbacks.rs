//! What to try when a setup or a solve fails.

use crate::setup::Scheme;
use crate::{Config, Error, Krylov, Method, Status};

/// A solve that runs out of fewer iterations than this has not shown that anything is wrong.
const SUSPECT: usize = 100;

/// About what it costs to set up and solve with αSA and with any other method, in iterations of a
/// cheaper one.
const COSTS: [usize; 2] = [400, 70];

/// One way to go on after a solve has failed.
pub enum Fallback {
    /// Look for null vectors, and solve for the rest of the right-hand side.
    NullSpace,
    /// Replace CG by GMRES.
    Gmres,
    /// Build the next hierarchy.
    NextMethod,
}

/// A hierarchy that may be built.
#[derive(Clone, Copy, PartialEq)]
pub struct Candidate {
    pub method: Method,
    /// The scheme of `vertex`, once it is chosen.
    pub scheme: Option<Scheme>,
    /// About what it costs to set it up and solve, in iterations of the candidate before it.
    pub cost: usize,
}

impl Candidate {
    pub fn of(method: Method) -> Self {
        Self { method, scheme: None, cost: COSTS[usize::from(method != Method::Asa)] }
    }
}

impl std::fmt::Display for Candidate {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.method.fmt(f)?;
        if self.scheme.is_some_and(|scheme| scheme.is_double) {
            write!(f, " in f64")?;
        }
        let scheme = self.scheme.filter(|scheme| !scheme.is_basic());
        scheme.map_or(Ok(()), |scheme| write!(f, " with {scheme}"))
    }
}

/// What is left to try with one matrix.
#[derive(Clone)]
pub struct Fallbacks {
    /// The hierarchy in use, and the stronger ones after it.
    pub candidates: Vec<Candidate>,
    /// Whether the hierarchy in use suggests a null space.
    pub is_near_singular: bool,
    /// Whether GMRES has taken over from CG. It then stays for the later methods.
    pub keeps_gmres: bool,
}

impl Fallbacks {
    /// What to try in turn once the setup of the first of `candidates` has failed. The basic scheme
    /// needs less memory than any other. The last method assumes least, and can leave its largest
    /// levels matrix-free.
    pub fn after_setup(candidates: &[Candidate], cause: &Error) -> Vec<Candidate> {
        let (first, may_help) =
            (candidates[0], matches!(cause, Error::Memory { .. } | Error::Input(_)));
        let basic = first.scheme.filter(|&scheme| scheme != Scheme::default());
        let basic = basic.map(|_| Candidate { scheme: Some(Scheme::default()), ..first });
        let last = candidates.last().copied().filter(|last| last.method != first.method);
        basic.into_iter().chain(last).filter(|_| may_help).collect()
    }

    /// A solve gives up once its rate predicts more than so many further iterations.
    pub fn patience(&self) -> Option<usize> {
        self.candidates.get(1).map(|next| next.cost)
    }

    /// What may help, in the order to try it, when a solve ends with `status` after so many of its
    /// `max_iter` iterations. It has no status if it ran out of patience.
    pub fn after_solve(
        &self,
        status: Option<Status>,
        [iterations, max_iter]: [usize; 2],
        krylov: Krylov,
        config: &Config,
    ) -> impl Iterator<Item = Fallback> + use<> {
        let failed = matches!(status, None | Some(Status::Breakdown | Status::Diverged));
        let may_be_singular = match status {
            None => self.is_near_singular,
            Some(Status::IterationLimit) => iterations >= SUSPECT,
            _ => failed || status == Some(Status::Stagnated),
        };
        let may_go_on = failed && iterations < max_iter;
        let chose_cg = krylov == Krylov::Cg && config.krylov != Some(Krylov::Cg);
        let all = [
            (may_be_singular, Fallback::NullSpace),
            (may_go_on && chose_cg && status == Some(Status::Breakdown), Fallback::Gmres),
            (may_go_on && self.candidates.len() > 1, Fallback::NextMethod),
        ];
        all.into_iter().filter_map(|(may_help, fallback)| may_help.then_some(fallback))
    }

    /// The user's parameters, settled on one of the methods.
    pub fn config(&self, position: usize, config: &Config) -> Config {
        let config = config.clone().method(self.candidates[position].method);
        if self.keeps_gmres { config.krylov(Krylov::Gmres) } else { config }
    }
}
