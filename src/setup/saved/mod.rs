//! The coarse levels of a setup in a file. Smoothers are not in it: they cost little, and differ
//! between the backends. docs/reuse.md describes the format.

mod matrices;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::spaces::{Space, Spaces};
use super::{Coarse, Relaxed, Setup};
use crate::hierarchy::{Factors, Transfer};
use crate::io::arrays::{Reader, Writer};
use crate::io::{Parsed, fault};
use crate::matrix::{Matrix, Partition};
use crate::{Config, Error, Method, Result, parallel};

const VERSION: u32 = 1;

/// The first array, as TOML.
#[derive(Deserialize, Serialize)]
struct Header {
    /// See [`fingerprint`]; in hexadecimal.
    matrix: String,
    method: Method,
    dimension: Option<usize>,
    /// By which the levels are scaled, if they are in another order.
    factor: Option<f64>,
    config: Config,
    levels: Vec<LevelHeader>,
}

#[derive(Deserialize, Serialize)]
struct LevelHeader {
    method: Method,
    /// Of the smoothing step, if a tentative prolongation is stored too.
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
    pub spaces: Spaces,
    pub(super) factor: Option<f64>,
    pub(super) levels: Vec<Coarse>,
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

/// Writes a setup that was built from the user's `config`.
pub fn write(file: &mut dyn Write, setup: &Setup, config: &Config) -> io::Result<()> {
    let Setup { hierarchy, spaces, .. } = setup;
    let transfers = hierarchy.levels.iter().filter_map(|own| own.transfer.as_ref());
    let levels = || spaces.levels.iter().zip(transfers.clone());
    let describe = |(space, transfer): (&Space, &Transfer)| LevelHeader {
        method: space.method,
        damping: transfer.factors.as_ref().map(|own| own.damping),
        rescaled: matches!(space.relaxed, Relaxed::Nothing),
    };
    let header = Header {
        matrix: fingerprint(hierarchy.system()),
        method: spaces.method,
        dimension: spaces.dimension,
        factor: spaces.order.as_ref().and(hierarchy.arrangement.as_ref()).map(|own| own.factor),
        config: config.of_hierarchy(),
        levels: levels().map(describe).collect(),
    };
    let mut file = Writer::new(file, VERSION)?;
    file.array(toml::to_string(&header).map_err(io::Error::other)?.as_bytes())?;
    file.array(&matrices::sizes(&hierarchy.finest().pattern.rows))?;
    file.array(spaces.order.as_deref().unwrap_or_default())?;
    for ((space, transfer), next) in levels().zip(&hierarchy.levels[1..]) {
        let fine_points = match &space.relaxed {
            Relaxed::FinePoints(marks) => marks.iter().map(|&mark| u8::from(mark)).collect(),
            _ => Vec::new(),
        };
        file.array(&fine_points)?;
        matrices::write(&mut file, &next.operator)?;
        matrices::write(&mut file, &transfer.prolongation.unpacked())?;
        if let Some(Factors { tentative, .. }) = &transfer.factors {
            matrices::write(&mut file, tentative)?;
        }
        if let (Method::Nair, Some(restriction)) = (space.method, &transfer.restriction) {
            matrices::write(&mut file, &restriction.unpacked().transposed())?;
        }
    }
    file.finish()
}

impl Saved {
    pub fn read(path: &Path) -> Result<Self> {
        log::info!("reading {}", path.display());
        Self::parse(path).map_err(|own| own.within(path))
    }

    /// Refuses another matrix, or the same in other blocks.
    pub fn check(&self, matrix: &Matrix) -> Result<()> {
        let (own, given) = (&self.blocks, &matrix.pattern.rows);
        if own.unknowns() != given.unknowns() {
            let [own, given] = [own, given].map(|blocks| blocks.unknowns());
            Err(self.refusal(format!("for a matrix of {own} rows, and this one has {given}")))
        } else if own != given {
            Err(self.refusal("with other block sizes".into()))
        } else if self.fingerprint != fingerprint(matrix) {
            Err(self
                .refusal("for another matrix: the size is the same, but not the entries".into()))
        } else {
            Ok(())
        }
    }

    /// `how` completes "the setup was saved …".
    pub fn refusal(&self, how: String) -> Error {
        Error::File { path: self.path.clone(), cause: format!("the setup was saved {how}") }
    }

    fn parse(path: &Path) -> Parsed<Self> {
        let mut file = Reader::new(File::open(path)?)?;
        if file.version != VERSION {
            fault!("its format has version {}, which needs a later dgmg", file.version);
        }
        let Header { matrix, method, dimension, factor, config, levels: headers } =
            toml::from_slice(&file.array::<u8>()?)?;
        config.check()?;
        let sizes: Vec<u32> = file.array()?;
        let (blocks, order) = (matrices::partition(&sizes)?, file.array::<u32>()?);
        let order = (!order.is_empty()).then_some(order);
        let mut fine = match (&order, factor) {
            (None, None) if method != Method::Auto => blocks.clone(),
            (Some(order), Some(factor))
                if factor.is_normal()
                    && headers.first().is_some_and(|own| own.method == Method::Vertex)
                    && order.len() == sizes.len()
                    && matrices::all_appear(order, sizes.len()) =>
            {
                matrices::partition(&Vec::from_iter(order.iter().map(|&own| sizes[own as usize])))?
            }
            _ => fault!("the method or the order of the elements is not valid"),
        };
        let (mut spaces, mut levels) =
            (Spaces { method, dimension, order, levels: Vec::new() }, Vec::new());
        for (depth, header) in headers.iter().enumerate() {
            let coarse = header.read(&mut file)?;
            let misplaced =
                header.method == Method::Vertex && (depth > 0 || method != Method::Vertex);
            if misplaced || !fits(&coarse, header.method, &fine) {
                fault!("level {} does not fit the one above it", depth + 1);
            }
            fine = coarse.operator.pattern.rows.clone();
            spaces.levels.push(Space::of(header.method, &coarse.transfer, coarse.relaxed.clone()));
            levels.push(coarse);
        }
        Ok(Self { path: path.into(), fingerprint: matrix, blocks, config, spaces, factor, levels })
    }
}

impl LevelHeader {
    fn read(&self, file: &mut Reader) -> Parsed<Coarse> {
        let relaxed = match &file.array::<u8>()?[..] {
            _ if self.rescaled => Relaxed::Nothing,
            [] => Relaxed::All,
            marks => Relaxed::FinePoints(marks.iter().map(|&mark| mark != 0).collect()),
        };
        let (operator, prolongation) = (matrices::read(file)?, matrices::read(file)?);
        let factors = match self.damping {
            Some(damping) => Some(Factors { tentative: matrices::read(file)?, damping }),
            None => None,
        };
        let restriction = match self.method {
            Method::Vertex => None,
            Method::Nair => Some(matrices::read(file)?.transposed().into()),
            _ => Some(prolongation.transposed().into()),
        };
        let transfer = Transfer { prolongation: prolongation.into(), restriction, factors };
        Ok(Coarse { transfer, operator, relaxed })
    }
}

/// Whether a level is one that `method` could have made of these blocks. All that backends and
/// later updates count on is checked here, since anyone can write a checksum.
fn fits(Coarse { transfer, operator, relaxed }: &Coarse, method: Method, fine: &Partition) -> bool {
    let (coarse, own) = (&operator.pattern.rows, &transfer.prolongation.pattern);
    let lengths = [fine.unknowns(), coarse.unknowns()];
    let shapes = *coarse == operator.pattern.columns
        && [own.rows.unknowns(), own.columns.unknowns()] == lengths
        && transfer
            .restriction
            .iter()
            .all(|back| [back.pattern.columns.unknowns(), back.pattern.rows.unknowns()] == lengths);
    let in_blocks = *own.rows == *fine && own.columns == *coarse;
    let in_points = transfer.prolongation.has_points() && operator.points().is_some();
    let marks = match relaxed {
        Relaxed::All => !matches!(method, Method::Nair | Method::Classical),
        Relaxed::FinePoints(marks) => marks.len() == fine.count(),
        Relaxed::Nothing => method == Method::Nair,
    };
    let basis = match (method, &transfer.factors) {
        (Method::Asa | Method::Sa, Some(Factors { tentative, damping })) => {
            let first = &tentative.pattern;
            in_blocks
                && damping.is_finite()
                && tentative.points().is_none()
                && (&first.rows, &first.columns) == (&own.rows, coarse)
        }
        (Method::Vertex, None) => {
            let corners = own.blocks[0].len();
            in_blocks
                && transfer.prolongation.columns.is_none()
                && corners <= 8
                && own.blocks.iter().all(|list| list.len() == corners)
        }
        (Method::Nair, None) => true,
        (Method::Auto | Method::BlockJacobi | Method::GaussSeidel, _) | (_, Some(_)) => false,
        (_, None) => in_points,
    };
    shapes && marks && basis
}
