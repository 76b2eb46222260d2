//! Keeping the work of a setup: for new values of the matrix, and in a file.

use std::path::Path;
use std::time::Instant;

use super::Solver;
use super::built::Site;
use super::source::{Input, Source};
use crate::error::{refuse, require};
use crate::io::OutputFile;
use crate::matrix::Entries;
use crate::setup::{Draft, Problem, System, is_symmetric, null_space, saved};
use crate::{Backend, CsrMatrix, Error, Krylov, Operator, Result};

/// What an [update](Solver::update) keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reuse {
    /// The whole preconditioner. Only the Krylov method sees the new values.
    Preconditioner,
    /// The functions of the coarse levels. Their operators and all smoothers are computed again.
    CoarseSpaces,
    /// Nothing but the parameters, the elements and the device.
    Nothing,
}

impl Solver {
    /// Takes new values of the matrix, as in a step of Newton's method or of time. The elements
    /// stay the same; entries may appear and vanish.
    ///
    /// Where less can be kept than `reuse` says, a note in the summary tells.
    /// [`setup_seconds`](crate::Summary::setup_seconds) is then the time of this call.
    ///
    /// # Errors
    ///
    /// As for [`Solver::new`], and if the size differs. The solver is then as it was, unless the
    /// upload has failed; another update mends that.
    pub fn update(&mut self, matrix: &CsrMatrix, reuse: Reuse) -> Result<()> {
        self.update_with(matrix.shape(), reuse, |own| {
            require!(
                own.ranks().is_alone(),
                "the solver is on several ranks, and the new matrix is not"
            );
            Ok(Input::stored(matrix, own.built.source.blocks(), &own.hints))
        })
    }

    /// `input` gives the stored matrix of this shape.
    pub(super) fn update_with(
        &mut self,
        shape: (usize, usize),
        reuse: Reuse,
        input: impl FnOnce(&Self) -> Result<Input> + Send,
    ) -> Result<()> {
        let start = Instant::now();
        self.together(|own| {
            require!(
                matches!(own.built.source, Source::Stored(_)),
                "the solver was built on an operator, and cannot be updated with a stored matrix"
            );
            own.check_shape(shape)?;
            own.ranks().require_same("what an update keeps", reuse)?;
            own.on_threads(|own| own.renew(input(own)?, reuse))
        })?;
        self.built.summary.setup_seconds = start.elapsed().as_secs_f64();
        Ok(())
    }

    /// The same for a solver [from an operator](Solver::from_operator), which may be the one that it
    /// has. To keep the preconditioner takes no product; its finest level too then uses the new one.
    ///
    /// # Errors
    ///
    /// As for [`Solver::update`] and [`Solver::from_operator`].
    pub fn update_operator(&mut self, operator: &Operator, reuse: Reuse) -> Result<()> {
        let start = Instant::now();
        let Source::Called { callback, blocks } = &self.built.source else {
            let cause =
                "the solver was built on a stored matrix, and cannot be updated with an operator";
            return self.ranks().agree(Err(Error::Input(cause.into())));
        };
        self.check_shape((operator.rows, operator.rows))?;
        require!(
            operator.is_on_device() == (self.summary().backend == Backend::Cuda),
            "the new operator must take host or device arrays as the old one did"
        );
        if reuse == Reuse::Preconditioner && self.engine.is_some() {
            callback.replace(operator);
            self.engine()?.forget_found();
        } else {
            let input = Input::probed(operator, blocks, &self.hints, &self.machine, &self.config)?;
            self.on_threads(|own| own.renew(input, reuse))?;
        }
        self.built.summary.setup_seconds = start.elapsed().as_secs_f64();
        Ok(())
    }

    /// Writes the setup for the present matrix, for [`Solver::load`] in this release or any later
    /// one. The file appears whole or not at all.
    ///
    /// The solver holds no host copy of its coarse operators, so this forms them again.
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or the solver was built on an operator or on several ranks.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let Source::Stored(matrix) = &self.built.source else {
            refuse!("the setup of an operator cannot be saved: there is no matrix to know it by");
        };
        require!(self.ranks().is_alone(), "a setup on several ranks cannot be saved");
        let (file, hints) = (OutputFile::new(path.as_ref())?, &self.hints);
        let has_own_operators = hints.levels.iter().any(|own| own.operator.is_some());
        let spaces = self.built.spaces.as_ref().filter(|_| !has_own_operators);
        let (config, settled) = (&self.config, &self.built.attempts[0].config);
        config.interrupt.watch(&self.machine.threads, self.ranks(), || {
            let problem = match spaces {
                Some(spaces) => {
                    Problem::resumed(System::stored(matrix, hints), spaces.clone(), settled)?
                }
                None => Problem::new(System::stored(matrix, hints), settled)?,
            };
            let setup = Draft::new(&problem, settled, false)?.build(None)?;
            file.write(|file| saved::write(file, &setup, config))
        })
    }

    fn check_shape(&self, (rows, columns): (usize, usize)) -> Result<()> {
        let own = self.rows();
        require!(
            (rows, columns) == (own, own),
            "the new matrix is {rows} x {columns}, but the solver's is {own} x {own}"
        );
        Ok(())
    }

    fn renew(&mut self, input: Input, reuse: Reuse) -> Result<()> {
        let mut notes = Vec::new();
        if reuse == Reuse::Preconditioner && self.engine.is_some() {
            if self.keep_preconditioner(&input)? {
                return Ok(());
            }
            notes.push("the preconditioner was not kept: the matrix is no longer symmetric".into());
        }
        // Coarse operators of the user's were those of the old values.
        let mut hints = self.hints.clone();
        hints.levels.iter_mut().for_each(|own| own.operator = None);
        let Input { matrix, nonzeros, callback } = input;
        let system = System { matrix, hints: &hints, callback };
        let problem = match &self.built.spaces {
            Some(spaces) if reuse != Reuse::Nothing => {
                notes.push("the coarse spaces are those of earlier values".into());
                Problem::resumed(system, spaces.clone(), &self.config)?
            }
            _ => {
                if reuse != Reuse::Nothing && self.summary().levels.len() > 1 {
                    notes.push("all was built anew: nair has no spaces that could be kept".into());
                }
                Problem::new(system, &self.config)?
            }
        };
        let mut site = Site { machine: &mut self.machine, engine: &mut self.engine };
        let mut built = site.build(&problem, nonzeros)?;
        built.summary.notes.extend(notes);
        built.summary.blocks_detected = self.summary().blocks_detected;
        (self.built, self.hints) = (built, hints);
        Ok(())
    }

    /// Says no if CG is in use, and cannot solve with the new matrix.
    fn keep_preconditioner(&mut self, input: &Input) -> Result<bool> {
        const NOTE: &str = "the preconditioner is that of earlier values";
        let (built, matrix) = (&mut self.built, input.matrix.clone());
        let symmetric = is_symmetric(&matrix, &matrix.units())?;
        if !symmetric && built.summary.krylov == Krylov::Cg {
            return Ok(false);
        }
        let matrix = match &built.source {
            Source::Stored(old) if matches!(old.entries, Entries::Panels(_)) => matrix.densified(),
            _ => matrix,
        };
        let engine = self.engine.as_mut().expect("the caller has looked");
        null_space::checked(&self.hints.null_space, &matrix)?;
        engine.replace_matrix(&matrix, symmetric, &self.config)?;
        let (bytes, nonzeros) = (self.memory_bytes()?, self.ranks().total(input.nonzeros)?);
        let built = &mut self.built;
        let summary = &mut built.summary;
        (summary.symmetric, summary.memory_bytes) = (symmetric, bytes);
        summary.levels[0].nonzeros = nonzeros;
        if !summary.notes.iter().any(|own| own == NOTE) {
            summary.notes.push(NOTE.into());
        }
        // A stall now tells of the preconditioner's age, and not of its method.
        built.attempts.truncate(1);
        built.source = Source::Stored(matrix);
        Ok(true)
    }
}
