//! The files of a model problem: its system, and its solution for ParaView.

use std::io::{self, Write};
use std::path::Path;

use super::vtu::{self, ElementData};
use super::{Problem, Unknowns};
use crate::io::{OutputFile, npy, npz};
use crate::matrix::GivenLevel;
use crate::{CsrMatrix, Error, Method, Result};

impl Problem {
    /// Writes the system, and what the methods can use beside it, into a folder that it creates.
    pub fn export(&self, folder: &Path) -> Result<()> {
        std::fs::create_dir_all(folder).map_err(|cause| Error::File {
            path: folder.into(),
            cause: format!("cannot be created: {cause}"),
        })?;
        let file = |name: &str| OutputFile::new(folder.join(name));
        let matrix = |name: &str, matrix: &CsrMatrix| {
            file(name)?.write(|file| npz::write_matrix(file, matrix))
        };
        let is_dg = matches!(self.unknowns, Unknowns::Dg(_));
        let first = if is_dg { Method::Conforming } else { Method::Sa };
        let hints = self.threads.run(|| self.hints(&[first, Method::Hyga]));

        let (entries, sizes) = self.entries();
        matrix("A.npz", &entries)?;
        drop(entries);
        file("b.npy")?
            .write(|file| npy::write(file, &[self.rhs.len()], self.rhs.iter().copied()))?;
        let narrow = sizes.iter().map(|&size| size as i32);
        file("blocks.npy")?.write(|file| npy::write(file, &[sizes.len()], narrow))?;
        if let Some(faces) = &hints.faces {
            let pairs = faces.iter().flat_map(|&(a, b)| [a as i32, b as i32]);
            file("graph.npy")?.write(|file| npy::write(file, &[faces.len(), 2], pairs))?;
        }
        if let Some(embedding) = &hints.embedding {
            matrix("embedding.npz", embedding)?;
        }
        if let axes @ [first, ..] = &hints.coordinates[..] {
            let points = (0..first.len()).flat_map(|row| axes.iter().map(move |axis| axis[row]));
            file("coordinates.npy")?
                .write(|file| npy::write(file, &[first.len(), axes.len()], points))?;
        }
        for (number, GivenLevel { prolongation, operator }) in hints.levels.iter().enumerate() {
            matrix(&format!("prolongation-{number}.npz"), prolongation)?;
            operator.iter().try_for_each(|a| matrix(&format!("operator-{number}.npz"), a))?;
        }
        Ok(())
    }

    /// Writes the solution `x`, the coefficients and a solver's `aggregates` for ParaView.
    pub fn write_vtu(
        &self,
        file: &mut dyn Write,
        x: &[f64],
        aggregates: Vec<Vec<u32>>,
    ) -> io::Result<()> {
        let (equation, cells) = (&self.equation, self.domain.mesh.cells.len() as u32);
        let mut data = vec![ElementData::Integer("element".into(), (0..cells).collect())];
        data.extend(equation.diffusion.as_deref().map(|k| ElementData::Real("diffusion", k)));
        data.extend(equation.absorption.as_deref().map(|c| ElementData::Real("absorption", c)));
        if !matches!(self.unknowns, Unknowns::Vertices(_)) {
            for (level, labels) in (1..).zip(aggregates) {
                data.push(ElementData::Integer(format!("aggregate_{level}"), labels));
            }
        }
        self.with_field(x, |space, x| vtu::write(file, space, x, &data))
            .map_err(io::Error::other)?
    }
}
