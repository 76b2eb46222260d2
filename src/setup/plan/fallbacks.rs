//! What to try when a setup or a solve fails.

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
    /// Build the hierarchy of the next method.
    NextMethod,
}

/// What is left to try with one matrix.
#[derive(Clone)]
pub struct Fallbacks {
    /// The method in use, and the stronger ones after it.
    pub methods: Vec<Method>,
    /// Whether the hierarchy in use suggests a null space.
    pub is_near_singular: bool,
    /// Whether GMRES has taken over from CG. It then stays for the later methods.
    pub keeps_gmres: bool,
}

impl Fallbacks {
    /// The method to try once the setup of the first of `methods` has failed. The last one assumes
    /// least, and can leave its largest levels matrix-free.
    pub fn after_setup(methods: &[Method], cause: &Error) -> Option<Method> {
        let may_help = matches!(cause, Error::Memory { .. } | Error::Input(_));
        methods[1..].last().copied().filter(|_| may_help)
    }

    /// A solve gives up once its rate predicts more than so many further iterations.
    pub fn patience(&self) -> Option<usize> {
        self.methods.get(1).map(|&next| COSTS[usize::from(next != Method::Asa)])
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
            (may_go_on && self.methods.len() > 1, Fallback::NextMethod),
        ];
        all.into_iter().filter_map(|(may_help, fallback)| may_help.then_some(fallback))
    }

    /// The user's parameters, settled on one of the methods.
    pub fn config(&self, position: usize, config: &Config) -> Config {
        let config = config.clone().method(self.methods[position]);
        if self.keeps_gmres { config.krylov(Krylov::Gmres) } else { config }
    }
}
