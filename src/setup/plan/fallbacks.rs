//! What to try when a setup or a solve fails.

use crate::hierarchy::Iteration;
use crate::setup::Scheme;
use crate::{Config, Error, Krylov, Method, Status};

/// A solve that runs out of fewer iterations than this has not shown that anything is wrong.
const SUSPECT: usize = 100;

/// About what it costs to set up and solve with αSA or direct, and with any other method, in iterations of a
/// cheaper one.
const COSTS: [usize; 2] = [400, 70];

/// GMRES doubles its restart up to this length.
const LONGEST_RESTART: usize = 240;

/// GMRES is cramped by its restart if a whole run leaves more than this share of the residual.
const CRAMPED: f64 = 0.99;

/// One way to go on after a solve has failed.
pub enum Fallback {
    /// Look for null vectors, and solve for the rest of the right-hand side.
    NullSpace,
    /// Go on with GMRES and this restart, in place of CG or of a shorter one.
    Gmres(usize),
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
        Self {
            method,
            scheme: None,
            cost: COSTS[usize::from(!matches!(method, Method::Asa | Method::Direct))],
        }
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
    /// Whether there were stronger candidates, and none of them could be built.
    pub is_exhausted: bool,
}

impl Fallbacks {
    /// What to try in turn once the setup of the first of `candidates` has failed. The basic scheme
    /// needs less memory than any other, and αSA can leave its largest levels matrix-free. Only
    /// ILU and the direct solver take singular blocks.
    pub fn after_setup(candidates: &[Candidate], cause: &Error) -> Vec<Candidate> {
        let (first, is_input) = (candidates[0], matches!(cause, Error::Input(_)));
        let basic = first.scheme.filter(|&scheme| scheme != Scheme::default());
        let basic = basic.map(|_| Candidate { scheme: Some(Scheme::default()), ..first });
        let others = candidates[1..].iter().copied();
        let others = others.filter(|next| {
            next.method == Method::Asa
                || matches!(next.method, Method::Discontinuous | Method::Direct) && is_input
        });
        basic
            .into_iter()
            .chain(others)
            .filter(|_| is_input || matches!(cause, Error::Memory { .. }))
            .collect()
    }

    /// Keeps GMRES once CG has broken down, and drops αSA, which cannot mend an indefinite matrix.
    pub fn after_breakdown(&mut self) {
        let mut position = 0..;
        self.candidates.retain(|next| position.next() == Some(0) || next.method != Method::Asa);
        self.keeps_gmres = true;
    }

    /// A solve with so many iterations `left` gives up once its rate predicts more than this many.
    pub fn patience(&self, left: usize) -> Option<usize> {
        self.candidates.get(1).map(|next| next.cost).or(self.is_exhausted.then_some(left))
    }

    /// What may help, in the order to try it, when a solve ends with `status` and these `residuals`.
    /// It has no status if it ran out of patience.
    pub fn after_solve(
        &self,
        (status, residuals): (Option<Status>, &[f64]),
        max_iter: usize,
        Iteration { krylov, restart, .. }: Iteration,
        config: &Config,
    ) -> impl Iterator<Item = Fallback> + use<> {
        let iterations = residuals.len() - 1;
        let has_restarted = krylov == Krylov::Gmres && iterations >= restart;
        let is_cramped = status == Some(Status::Stagnated)
            && has_restarted
            && residuals[iterations] > CRAMPED * residuals[iterations - restart];
        let failed =
            is_cramped || matches!(status, None | Some(Status::Breakdown | Status::Diverged));
        let may_be_singular = match status {
            None => self.is_near_singular,
            Some(Status::IterationLimit) => iterations >= SUSPECT,
            _ => failed || status == Some(Status::Stagnated),
        };
        let (may_go_on, has_next) = (failed && iterations < max_iter, self.candidates.len() > 1);
        let chose_cg = krylov == Krylov::Cg && config.krylov != Some(Krylov::Cg);
        let may_lengthen = has_restarted
            && config.restart.is_none()
            && config.preset.is_none()
            && 2 * restart <= LONGEST_RESTART;
        let is_giving_up = !has_next && (is_cramped || status.is_none());
        let all = [
            (may_be_singular, Fallback::NullSpace),
            (may_go_on && chose_cg && status == Some(Status::Breakdown), Fallback::Gmres(restart)),
            (may_go_on && may_lengthen && is_giving_up, Fallback::Gmres(2 * restart)),
            (may_go_on && has_next, Fallback::NextMethod),
        ];
        all.into_iter().filter_map(|(may_help, fallback)| may_help.then_some(fallback))
    }

    /// The user's parameters, settled on one of the methods.
    pub fn config(&self, position: usize, config: &Config) -> Config {
        let config = config.clone().method(self.candidates[position].method);
        if self.keeps_gmres { config.krylov(Krylov::Gmres) } else { config }
    }
}
