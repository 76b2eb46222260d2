//! The coarse levels of a setup in a file. Smoothers are not in it: they cost little, and differ
//! between the backends. docs/reuse.md describes the format.

mod matrices;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::analysis::Preconditioning;
use super::coarsening::{Coarse, Formed, Restriction, Space, Spaces};
use super::smoothing::Relaxed;
use super::{Scheme, plan};
use crate::hierarchy::{Factors, Hierarchy, Transfer};
use crate::io::arrays::{Reader, Writer};
use crate::io::{Parsed, fault};
use crate::matrix::{Hints, Matrix, Partition};
use crate::{Config, Error, Method, Result, parallel};

/// Version 2 has added the scheme, functions of degree 2, and the balancing of strong forms.
const VERSION: u32 = 2;

/// The first array, as TOML.
#[derive(Deserialize, Serialize)]
struct Header {
    /// See [`fingerprint`]; in hexadecimal.
    matrix: String,
    method: Method,
    dimension: Option<usize>,
    /// The factor by which the levels are scaled, if the elements are reordered.
    factor: Option<f64>,
    config: Config,
    scheme: Option<Scheme>,
    levels: Vec<LevelHeader>,
}

#[derive(Deserialize, Serialize)]
struct LevelHeader {
    method: Method,
    /// The damping of the prolongation's smoothing step, if a tentative prolongation is stored too.
    damping: Option<f64>,
    /// Whether the level is the one above in other variables.
    rescaled: bool,
}

/// A file that has been read.
pub struct Saved {
    path: PathBuf,
    fingerprint: String,
    pub blocks: Arc<Partition>,
    /// The parameters that shaped the hierarchy.
    pub config: Config,
    spaces: Spaces,
}

/// The sum of a hash of each entry that is not zero, so that it does not depend on the storage.
fn fingerprint(matrix: &Matrix) -> String {
    let of_range = |elements: std::ops::Range<usize>| {
        let mut sum = 0u64;
        for element in elements {
            matrix.for_each_entry(element, |row, column, value, _| {
                let words = [(row as u64) << 32 | column as u64, value.to_bits()];
                if value != 0.0 {
                    sum = sum.wrapping_add(xxh3_64(bytemuck::bytes_of(&words)));
                }
            });
        }
        sum
    };
    let parts = parallel::map_ranges(matrix.pattern.rows.count(), &of_range);
    format!("{:016x}", parts.into_iter().fold(0, u64::wrapping_add))
}

/// Writes a hierarchy that was built from the user's `config`. That of a saddle point is written with
/// no levels, and so is built anew when it is loaded.
pub fn write(
    file: &mut dyn Write,
    hierarchy: &Hierarchy,
    spaces: &Spaces,
    config: &Config,
) -> io::Result<()> {
    let transfers = hierarchy.levels.iter().filter_map(|level| level.transfer.as_ref());
    let is_whole = hierarchy.reduction().is_none();
    let levels = || spaces.levels.iter().zip(transfers.clone()).filter(|_| is_whole);
    let order = spaces.order.as_deref().filter(|_| is_whole);
    let describe = |(space, transfer): (&Space, &Transfer)| LevelHeader {
        method: space.method,
        damping: transfer.factors.as_ref().map(|factors| factors.damping),
        rescaled: matches!(space.relaxed, Relaxed::Nothing),
    };
    let arrangement = order.and(hierarchy.arrangement.as_ref());
    let header = Header {
        matrix: fingerprint(hierarchy.system()),
        method: spaces.method,
        dimension: spaces.dimension,
        factor: arrangement.map(|arranged| arranged.factor),
        config: config.of_hierarchy(),
        scheme: spaces.scheme,
        levels: levels().map(describe).collect(),
    };
    let (mut file, hints) = (Writer::new(file, VERSION)?, Hints::default());
    file.array(toml::to_string(&header).map_err(io::Error::other)?.as_bytes())?;
    file.array(&matrices::sizes(&hierarchy.system().pattern.rows))?;
    file.array(order.unwrap_or_default())?;
    for ((space, transfer), next) in levels().zip(&hierarchy.levels[1..]) {
        let fine_points = match &space.relaxed {
            Relaxed::FinePoints(marks) => marks.iter().map(|&mark| u8::from(mark)).collect(),
            _ => Vec::new(),
        };
        file.array(&fine_points)?;
        matrices::write(&mut file, &next.operator)?;
        matrices::write(&mut file, &transfer.prolongation)?;
        if let Some(Factors { tentative, .. }) = &transfer.factors {
            matrices::write(&mut file, tentative)?;
        }
        let coarsening = plan::coarsening(space.method, config, &hints, None);
        let kind = coarsening.map(|made| made.restriction());
        if let (Some(Restriction::Independent), Some(restriction)) = (kind, &transfer.restriction) {
            matrices::write(&mut file, &restriction.transposed().map_err(io::Error::other)?)?;
        }
    }
    file.finish()
}

impl Saved {
    pub fn read(path: &Path) -> Result<Self> {
        log::info!("reading {}", path.display());
        Self::parse(path).map_err(|fault| fault.within(path))
    }

    /// The levels, if there are any. Refuses another matrix, the same in other blocks, or another
    /// method than the user has `asked` for.
    pub fn spaces(&self, matrix: &Matrix, asked: &Config) -> Result<Option<&Spaces>> {
        let (rows, given_rows) = (self.blocks.unknowns(), matrix.rows());
        let (method, asked) = (self.spaces.method, plan::asked_method(asked));
        let how = if rows != given_rows {
            format!("for a matrix of {rows} rows, and this one has {given_rows}")
        } else if self.blocks != matrix.pattern.rows {
            "with other block sizes".into()
        } else if self.fingerprint != fingerprint(matrix) {
            "for another matrix: the size is the same, but not the entries".into()
        } else if asked != Method::Auto && asked != method {
            format!("with the method {method}, and not {asked}")
        } else {
            return Ok(Some(&self.spaces).filter(|spaces| !spaces.levels.is_empty()));
        };
        Err(Error::File { path: self.path.clone(), cause: format!("the setup was saved {how}") })
    }

    fn parse(path: &Path) -> Parsed<Self> {
        let mut file = Reader::new(File::open(path)?)?;
        if !(1..=VERSION).contains(&file.version) {
            fault!("its format has version {}, which needs a later dgmg", file.version);
        }
        let Header { matrix, method, dimension, factor, config, scheme, levels: headers } =
            toml::from_slice(&file.array::<u8>()?)?;
        config.check()?;
        if scheme.is_some_and(|scheme| {
            method != Method::Vertex || !(1..=Scheme::MOST_SWEEPS).contains(&scheme.sweeps)
        }) {
            fault!("its scheme is not valid");
        }
        let sizes: Vec<u32> = file.array()?;
        let (blocks, order) = (matrices::partition(&sizes)?, file.array::<u32>()?);
        let order = (!order.is_empty()).then_some(order);
        let mut fine = match (&order, factor) {
            (None, None) if method != Method::Auto => blocks.clone(),
            (Some(order), Some(factor))
                if factor.is_normal()
                    && headers.first().is_some_and(|first| plan::is_lean(first.method))
                    && order.len() == sizes.len()
                    && matrices::all_appear(order, sizes.len()) =>
            {
                matrices::partition(&Vec::from_iter(order.iter().map(|&old| sizes[old as usize])))?
            }
            _ => fault!("the method or the order of the elements is not valid"),
        };
        let (mut levels, mut formed, hints) = (Vec::new(), Vec::new(), Hints::default());
        for (depth, header) in headers.iter().enumerate() {
            let is_placed =
                !plan::is_for_finest(header.method) || depth == 0 && header.method == method;
            let coarsening =
                plan::coarsening(header.method, &config, &hints, None).filter(|_| is_placed);
            let Some(coarsening) = coarsening else {
                fault!("level {} cannot have been made by {}", depth + 1, header.method);
            };
            let coarse = header.read(&mut file, coarsening.restriction())?;
            if !fits(&coarse, &fine) || !coarsening.accepts(&coarse, &fine) {
                fault!("level {} does not fit the one above it", depth + 1);
            }
            fine = coarse.operator.pattern.rows.clone();
            levels.push(Space::of(header.method, &coarse));
            formed.push(coarse);
        }
        let preconditioning =
            if file.version == 1 { Preconditioning::Steep } else { Preconditioning::Balanced };
        let formed = Some(Formed { levels: formed, factor: factor.unwrap_or(1.0) });
        let spaces = Spaces {
            method,
            scheme,
            preconditioning,
            dimension,
            order,
            levels,
            are_reusable: false,
            formed,
        };
        Ok(Self {
            path: path.into(),
            fingerprint: matrix,
            blocks,
            config: config.of_hierarchy(),
            spaces,
        })
    }
}

impl LevelHeader {
    fn read(&self, file: &mut Reader, restriction: Restriction) -> Parsed<Coarse> {
        let relaxed = match &file.array::<u8>()?[..] {
            _ if self.rescaled => Relaxed::Nothing,
            [] => Relaxed::All,
            marks => Relaxed::FinePoints(marks.iter().map(|&mark| mark != 0).collect()),
        };
        let (operator, prolongation) = (matrices::read(file)?, matrices::read(file)?);
        let with = |damping| matrices::read(file).map(|tentative| Factors { tentative, damping });
        let factors = self.damping.map(with).transpose()?;
        let restriction = match restriction {
            Restriction::Implicit => None,
            Restriction::Independent => Some(matrices::read(file)?.transposed()?),
            Restriction::Transposed => Some(prolongation.transposed()?),
        };
        Ok(Coarse { transfer: Transfer { prolongation, restriction, factors }, operator, relaxed })
    }
}

/// Whether the shapes of a level fit each other and the `fine` blocks, as the backends count on.
fn fits(Coarse { transfer, operator, relaxed }: &Coarse, fine: &Partition) -> bool {
    let shape = |matrix: &Matrix| [matrix.rows(), matrix.pattern.columns.unknowns()];
    operator.pattern.rows == operator.pattern.columns
        && shape(&transfer.prolongation) == [fine.unknowns(), operator.rows()]
        && transfer.restriction.iter().all(|back| shape(back) == [operator.rows(), fine.unknowns()])
        && !matches!(relaxed, Relaxed::FinePoints(marks) if marks.len() != fine.count())
}
