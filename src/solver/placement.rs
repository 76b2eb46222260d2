//! The setup on a device: the matrix goes there first, or has been there all along.

use std::sync::Arc;

use super::install::Installed;
use super::machine::{Machine, PRELOAD_HEADROOM, Preloaded};
use super::replay::Replay;
use crate::backend::cuda::Cuda;
use crate::backend::{Device, Storage};
use crate::matrix::{Hints, Partition, Remote, System};
use crate::setup::{Scheme, Spaces, plan};
use crate::{Config, DeviceMatrix, Error, Result, memory};

/// A setup takes at least so many bytes for each entry: the matrix as it arrives, and in blocks.
const LEAST_BYTES: u64 = 20;

const NO_ROOM: &str = "the matrix and its setup do not fit on the GPU together";
const DOWNLOADED: &str =
    "the matrix was copied to the host, for a step of the setup that runs only there";

/// The device has left a setup to the host.
#[derive(Default)]
pub struct Declined {
    /// Why, unless that goes without saying.
    pub reason: Option<String>,
    /// The user's matrix, if it can stay on the device meanwhile.
    pub uploaded: Option<Preloaded>,
}

impl Machine {
    /// Sets up on the device with the first method that the plan chooses. Whatever goes wrong with the
    /// matrix or with the memory is left to the host, which has the fallbacks.
    pub(super) fn install_on_device(
        &mut self,
        system: &System,
        config: &Config,
        earlier @ (kept, _): (Option<&Spaces>, Option<Scheme>),
    ) -> Result<std::result::Result<Installed, Declined>> {
        let method = kept.map_or(plan::asked_method(config), |kept| kept.method);
        let suits = plan::sets_up_on_device(method)
            && system.callback.is_none()
            && kept.is_none_or(|kept| kept.formed.is_none())
            && config.matrix_free_levels.unwrap_or(0) == 0
            && system.blocks().max_size() != 1;
        let (ranks, budget) = (self.ranks.clone(), self.budget(config)?.filter(|_| suits));
        let has_no_gpu = ranks.any(budget.is_none())?;
        let (Some(gpu), Some(budget), false) = (self.gpu.clone(), budget, has_no_gpu) else {
            return Ok(Err(Declined::default()));
        };
        let declined = |reason: &str| Declined { reason: Some(reason.into()), uploaded: None };
        if ranks.any(!system.is_placed && budget.bytes < LEAST_BYTES * system.nonzeros as u64)? {
            return Ok(Err(declined(NO_ROOM)));
        }

        let mut placed = None;
        let (outcome, is_too_small) = gpu.within(budget.bytes, || {
            ranks.attempt(|| {
                let system = &*placed.insert(place(&gpu, system)?);
                self.build_placed(&gpu, system, config, earlier)
            })
        });
        let reason = match (outcome?, ranks.any(is_too_small)?) {
            (Ok(Ok(installed)), _) => return Ok(Ok(installed)),
            (_, true) => return Ok(Err(declined(NO_ROOM))),
            (Ok(Err(reason)), _) => reason,
            (Err(cause @ Error::Input(_)), _) => format!("it failed on the GPU: {cause}"),
            (Err(other), _) => return Err(other),
        };
        let matrix = placed.map(|system| system.matrix).filter(|matrix| {
            matrix.remote().is_some() && budget.bytes / PRELOAD_HEADROOM >= gpu.bytes(matrix)
        });
        let uploaded = matrix.map(|matrix| gpu.matrix(&matrix)).transpose()?;
        Ok(Err(Declined { uploaded, ..declined(&reason) }))
    }

    /// Returns the reason instead, if the host is needed.
    fn build_placed(
        &mut self,
        gpu: &Cuda,
        system: &System,
        config: &Config,
        earlier: (Option<&Spaces>, Option<Scheme>),
    ) -> Result<std::result::Result<Installed, String>> {
        let outcome = self.choose(system, config, earlier, |machine, analysis, choice| {
            let (method, candidates) = (choice.candidates[0].method, choice.candidates.clone());
            if !plan::sets_up_on_device(method) {
                return Ok(Err(format!("{method} needs the entries of the matrix")));
            }
            let build = || machine.build(analysis, (choice, candidates), None, config);
            let (installed, journal) = gpu.journalled(&system.matrix, build);
            let mut installed = installed?.explained(choice.reason.clone());
            if machine.ranks.any(system.matrix.remote().is_some_and(Remote::was_downloaded))? {
                installed.summary.notes.push(DOWNLOADED.into());
            }
            let journal = journal.filter(|_| installed.is_remote && installed.spaces.is_some());
            machine.replay = journal.map(|journal| Replay::new(journal, &installed)).transpose()?;
            Ok(Ok(installed))
        });
        Ok(outcome?.unwrap_or_else(|reason| Err(reason.into())))
    }

    /// What takes over a matrix that the caller has on a device.
    pub(super) fn adopter(&self, config: &Config) -> Result<Adopter> {
        let gpu = self.gpu.clone().zip(self.budget(config)?.map(|budget| budget.bytes));
        Ok(Adopter(gpu.filter(|_| plan::sets_up_on_device(plan::asked_method(config)))))
    }
}

/// The GPU that the setup may run on, and the bytes that it may take there.
pub struct Adopter(Option<(Cuda, u64)>);

impl Adopter {
    /// The system of a matrix in these blocks. It stays on its device if it can.
    pub fn system(
        &self,
        matrix: &DeviceMatrix,
        blocks: &Arc<Partition>,
        hints: Arc<Hints>,
    ) -> Result<System> {
        if let (Some((gpu, bytes)), Some(given)) = (&self.0, matrix.given())
            && given.is_on(gpu)
            && blocks.max_size() > 1
            && hints.grouping.is_none()
            && let (placed, false) = gpu.within(*bytes, || given.in_elements(gpu, blocks))
        {
            return Ok(System::placed(placed?, given.nonzeros(), hints));
        }
        memory::guarded(matrix.nonzeros(), || {
            Ok(System::stored(&matrix.download()?, blocks, hints))
        })
    }
}

fn place(gpu: &Cuda, system: &System) -> Result<System> {
    let matrix = match system.matrix.rows() == 0 || system.matrix.remote().is_some() {
        true => system.matrix.clone(),
        false => gpu.place(&system.matrix)?,
    };
    Ok(System { matrix, is_placed: true, ..system.clone() })
}
