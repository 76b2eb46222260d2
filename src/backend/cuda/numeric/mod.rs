//! The numeric part of setup on the device. The host sends patterns, and gets a few numbers back.
//!
//! What needs other ranks, or is rare and small, is left to the CPU, which reads the matrix through
//! its [`Resident`].

mod elimination;
mod fill;
mod galerkin;
mod given;
mod journal;
mod measure;
mod resident;
mod sharing;

use std::sync::{Arc, OnceLock};

use self::elimination::Task;
use self::fill::Map;
pub use self::given::{Given, Strays};
pub use self::journal::{Journal, Steps};
pub use self::resident::Resident;
pub use self::sharing::FEWEST_SHARED;
use super::gpu::Cuda;
use super::storage::{CudaMatrix, Stored};
use super::structure::Structure;
use crate::backend::cpu::{HOST, NEARLY_SINGULAR};
use crate::backend::{
    Addend, Backend, Damping, Factorised, HostWork, Numeric, Power, Reader, Storage,
};
use crate::hierarchy::Transfer;
use crate::matrix::{
    Arrangement, CsrMatrix, Jagged, LocalSystems, Matrix, Pattern, ROUND_OFF, SingularBlock,
    SparseFactors, Splitting,
};
use crate::parallel::places;
use crate::real::Values;
use crate::{Precision, Result, parallel};

fn stored(matrix: &Matrix) -> &Arc<Stored> {
    &Resident::of(matrix).expect("`numeric` gives the device only what is there").stored
}

impl Cuda {
    /// The GPU that holds the values of `matrix`, if any does.
    pub fn holding(matrix: &Matrix) -> Option<&Self> {
        Resident::of(matrix).map(|resident| &resident.gpu)
    }

    /// The maps from the arranged unknowns of a matrix with this `pattern` to its own, and back.
    fn maps(&self, pattern: &Pattern, arrangement: Option<&Arrangement>) -> Result<[Map; 2]> {
        let Some(new) = arrangement else { return Ok([None, None]) };
        Ok([self.map(&pattern.rows, &new.order)?, self.map(&new.pattern.rows, &new.numbers)?])
    }

    /// The norms of the blocks in every `step`th block row.
    fn norms_in_rows(
        &self,
        (left, matrix): (Option<&Stored>, &Matrix),
        is_scaled: bool,
        step: usize,
    ) -> Result<(Jagged<u32>, Vec<f64>)> {
        let Pattern { rows, blocks, .. } = &*matrix.pattern;
        let chosen = (0..rows.count()).step_by(step);
        let pairs = chosen
            .clone()
            .flat_map(|row| blocks[row].iter().map(move |&column| [row as u32, column]));
        let list = self.block_list(rows, &Vec::from_iter(pairs))?;
        let scaling = is_scaled.then(|| self.scaling(stored(matrix))).transpose()?;
        let norms = self.norms((left, stored(matrix)), scaling.as_ref(), &list)?;
        Ok((chosen.map(|row| blocks[row].iter().copied()).collect(), norms))
    }
}

fn narrowed((blocks, norms): (Jagged<u32>, Vec<f64>)) -> Jagged<f32> {
    Jagged { starts: blocks.starts, items: norms.into_iter().map(|norm| norm as f32).collect() }
}

impl Numeric for Cuda {
    fn diagonal_scaling(&self, matrix: &Matrix) -> Result<Vec<f64>> {
        self.scaling(stored(matrix))?.to_vec()
    }

    fn row_weights(&self, matrix: &Matrix, contrast: f64) -> Result<Option<Matrix>> {
        // The reductions are those of the host, which a rank without rows makes.
        let (survey, ranks) =
            (matrix.remote().expect("it is on the device").survey()?, matrix.ranks());
        if ranks.largest(survey.diagonal.1)? * ranks.largest(survey.diagonal.0.recip())? <= contrast
        {
            return Ok(None);
        }
        let of_all = Some(ranks.largest(survey.least_maximum.recip())?.recip())
            .filter(|_| !ranks.is_alone());
        let (rows, source) = (matrix.rows(), stored(matrix).clone());
        let weights = Stored::zeros(self, &Structure::of_diagonal(self, rows)?, Precision::F64)?;
        let pattern =
            Arc::new(Pattern::diagonal(&Arc::new(crate::matrix::Partition::regular(rows, 1))));
        let result = Resident::matrix(self, &weights, &pattern);
        self.perform_surely(move |gpu| {
            let heaviest =
                of_all.map_or_else(|| gpu.survey(&source).map(|new| new.least_maximum), Ok)?;
            gpu.weigh_rows(&weights, &source, heaviest)
        })
        .map(|()| Some(result))
    }

    fn asymmetry(&self, matrix: &Matrix, _: Option<&[f64]>) -> Result<[f64; 2]> {
        let [skew, whole] = self.row_sums("asymmetry", stored(matrix), None)?;
        let [skew, whole] = self.dot([(&skew, &skew), (&whole, &whole)])?;
        Ok([(skew / 2.0).sqrt(), whole.sqrt()])
    }

    fn leak(&self, matrix: &Matrix, x: &[f64]) -> Result<(Vec<f64>, f64)> {
        let [sums, terms] = self.row_sums("leak", stored(matrix), Some(x))?;
        Ok((sums.to_vec()?, self.dot([(&terms, &terms)])?[0].sqrt()))
    }

    fn bordered(&self, matrix: &Matrix, border: &Matrix) -> Result<Matrix> {
        let pattern = Arc::new(matrix.pattern.bordered(&border.pattern));
        let whole = Stored::zeros(self, &Structure::of_panels(self, &pattern)?, Precision::F64)?;
        let border = Stored::upload::<f64>(self, border)?;
        self.copy(&whole, &border, &None, 1.0)?;
        self.copy_to_corner(&whole, stored(matrix))?;
        self.context.synchronize().map(|()| Resident::matrix(self, &whole, &pattern))
    }

    fn condensed(&self, matrix: &Matrix, step: usize) -> Result<CsrMatrix> {
        if matrix.has_points() {
            return HOST.condensed(matrix, step);
        }
        let (blocks, norms) = self.norms_in_rows((None, matrix), false, step)?;
        Ok(CsrMatrix::from_parts(matrix.pattern.columns.count(), blocks, norms))
    }

    fn block_norms(&self, matrix: &Matrix, _: &[f64]) -> Result<Jagged<f32>> {
        self.norms_in_rows((None, matrix), true, 1).map(narrowed)
    }

    fn relative_norms(&self, matrix: &Matrix) -> Result<Jagged<f32>> {
        let diagonal = Structure::of_panels(self, &Pattern::diagonal(&matrix.pattern.rows))?;
        match self.inverses(&diagonal, stored(matrix), &None, 1.0)? {
            Ok(inverse) => self.norms_in_rows((Some(&inverse), matrix), false, 1).map(narrowed),
            Err(_) => HOST.relative_norms(matrix),
        }
    }

    fn project(
        &self,
        matrix: &Matrix,
        functions @ (tables, count): (&[Vec<f64>], usize),
        factor: f64,
        read: Reader,
    ) -> Result<Jagged<[u32; 2]>> {
        let Pattern { rows, blocks, .. } = &*matrix.pattern;
        assert!(
            (0..rows.count()).all(|row| tables[rows.size(row)].len() == count * rows.size(row))
        );
        let earlier =
            |row: usize| blocks[row].iter().take_while(move |&&column| (column as usize) < row);
        let pairs = Jagged::from_iter(
            (0..rows.count()).map(|row| earlier(row).map(move |&column| [row as u32, column])),
        );
        // SAFETY: the tables have been checked above.
        let projected = unsafe {
            self.projected(stored(matrix), &self.block_list(rows, &pairs.items)?, functions, factor)
        }?;
        let items = parallel::tabulate(pairs.items.len(), |number| {
            let block = projected[number * count * count..][..count * count].iter();
            read(&block.map(|&entry| f64::from(entry)).collect::<arrayvec::ArrayVec<f64, 64>>())
        });
        Ok(Jagged { starts: pairs.starts, items })
    }

    fn rounded(&self, matrix: &Matrix) -> Result<Matrix> {
        let rounded = self.in_precision(stored(matrix), Precision::F32)?;
        Ok(Resident::matrix(self, &rounded, &matrix.pattern)
            .with_off_diagonal(matrix.off_diagonal.clone()))
    }

    fn tabulate(
        &self,
        pattern: Arc<Pattern>,
        tables: &[Vec<f64>],
        choices: Option<&[u8]>,
    ) -> Result<Matrix> {
        for row in 0..pattern.rows.count() {
            let (length, chosen) = (
                pattern.panel_range(row).len(),
                choices.map(|all| &all[pattern.blocks.range(row)]),
            );
            assert_eq!(tables[pattern.rows.size(row)].len(), length);
            assert!(
                chosen
                    .is_none_or(|list| list.iter().all(|&choice| usize::from(choice) < list.len()))
            );
        }
        let matrix = Stored::zeros(self, &Structure::of_panels(self, &pattern)?, Precision::F64)?;
        // SAFETY: the tables and the choices have been checked above.
        unsafe { self.fill_from(&matrix, &self.tables(tables)?, choices) }?;
        Ok(Resident::matrix(self, &matrix, &pattern))
    }

    fn galerkin(
        &self,
        operator: &Matrix,
        prolongation: Matrix,
        symmetric: bool,
    ) -> Result<(Transfer, Matrix)> {
        if prolongation.off_diagonal.is_some()
            || operator.pattern.columns != prolongation.pattern.rows
        {
            return HOST.galerkin(operator, prolongation, symmetric);
        }
        // Functions that stay within their ranks couple those only through the off-diagonal block.
        let mut across = None;
        if operator.off_diagonal.is_some() {
            let outer = operator.off_diagonal_alone();
            across = HOST.galerkin(&outer, prolongation.on_host()?, symmetric)?.1.off_diagonal;
        }
        let (transfer, own) = self.galerkin_of_functions(operator, None, prolongation, None)?;
        Ok((transfer, own.with_off_diagonal(across)))
    }

    fn galerkin_of_functions(
        &self,
        operator: &Matrix,
        arrangement: Option<&Arrangement>,
        functions: Matrix,
        on_face: Option<usize>,
    ) -> Result<(Transfer, Matrix)> {
        let [prolongation, restriction, coarse] = self.triple_product(
            (stored(operator), &operator.pattern),
            arrangement,
            &functions,
            on_face,
        )?;
        Ok((Transfer::stored(prolongation, restriction), coarse))
    }

    fn split(
        &self,
        matrix: &Matrix,
        arrangement: Option<&Arrangement>,
        runs: Jagged<u32>,
        precision: Precision,
    ) -> Factorised<Splitting> {
        let (source, positions) = (stored(matrix).clone(), places(&runs.items));
        let pattern = arrangement.map_or(&matrix.pattern, |new| &new.pattern).clone();
        let (elements, parts) = (&pattern.rows, pattern.triangles(|element| positions[element]));
        let map = arrangement.map_or(Ok(None), |new| self.map(&matrix.pattern.rows, &new.order))?;
        let [lower, upper] = if source.structure.has_panels() || pattern.has_points() {
            [Structure::of(self, &parts[0])?, Structure::of(self, &parts[2])?]
        } else {
            let back = arrangement.map_or(Ok(None), |new| self.map(elements, &new.numbers))?;
            let swept = elements.picked(&runs.items);
            let new = |old: usize| arrangement.map_or(old, |new| new.numbers[old] as usize);
            let places = self.upload_ranges(
                (0..elements.count()).map(|old| swept.range(positions[new(old)] as usize)),
            )?;
            self.triangles(&source, elements, [&map, &back], &places)?
        };
        let diagonal = Arc::new(Pattern::diagonal(elements));
        let blocks = Structure::of_panels(self, &diagonal)?;
        let inverse =
            if diagonal.has_points() { Structure::of(self, &diagonal)? } else { blocks.clone() };
        let [lower, inverse, upper] =
            [lower, inverse, upper].map(|part| Stored::zeros(self, &part, precision));
        let [lower, inverse, upper] = [lower?, inverse?, upper?];
        let splitting = Splitting {
            lower: Resident::matrix(self, &lower, &parts[0]),
            diagonal: None,
            upper: Resident::matrix(self, &upper, &parts[2]),
            inverse: Resident::matrix(self, &inverse, &diagonal),
            pattern,
            runs,
        };
        let factor = arrangement.map_or(1.0, |new| new.factor);
        let outcome = self.perform(move |gpu| {
            gpu.copy(&lower, &source, &map, factor)?;
            gpu.copy(&upper, &source, &map, factor)?;
            let inverted = gpu.inverses(&blocks, &source, &map, factor)?;
            inverted.map_or_else(
                |block| Ok(Err(block)),
                |exact| gpu.copy(&inverse, &exact, &None, 1.0).map(Ok),
            )
        })?;
        let old = |SingularBlock(block)| {
            SingularBlock(arrangement.map_or(block, |new| new.order[block] as usize))
        };
        Ok(outcome.map(|()| splitting).map_err(old))
    }

    /// An update scales the inverse so that the radius stays, and with it the weights of the sweeps.
    fn jacobi_inverse(
        &self,
        matrix: &Matrix,
        power: Power,
        steps: [usize; 2],
    ) -> Factorised<(Matrix, [f64; 2])> {
        if matrix.off_diagonal.is_some() {
            return HOST.jacobi_inverse(matrix, power, steps);
        }
        let (source, rows) = (stored(matrix).clone(), matrix.rows());
        let diagonal = Arc::new(Pattern::diagonal(&matrix.pattern.rows));
        let blocks = Structure::of_panels(self, &diagonal)?;
        let structure =
            if matrix.has_points() { Structure::of_diagonal(self, rows)? } else { blocks.clone() };
        let inverse = Stored::zeros(self, &structure, Precision::F64)?;
        let weights =
            if matrix.has_points() { structure } else { Structure::of_diagonal(self, rows)? };
        let weights = Stored::zeros(self, &weights, Precision::F64)?;
        weights.words.overwrite(bytemuck::cast_slice(&Vec::from_iter(
            power.scaling.iter().map(|x| x.recip()),
        )))?;
        let (start, first) = (self.upload(&power.start())?, Arc::new(OnceLock::new()));
        let (result, radii) = (Resident::matrix(self, &inverse, &diagonal), first.clone());
        let outcome = self.perform(move |gpu| {
            let exact = match gpu.inverses(&blocks, &source, &None, 1.0)? {
                Ok(exact) => exact,
                Err(block) => return Ok(Err(block)),
            };
            let wide = match source.precision {
                Precision::F64 => source.clone(),
                Precision::F32 => {
                    let wide = Stored::zeros(gpu, &source.structure, Precision::F64)?;
                    gpu.copy(&wide, &source, &None, 1.0).map(|()| wide)?
                }
            };
            let [a, d, weights] =
                [&wide, &exact, &weights].map(|of| CudaMatrix::<f64>::of(of.clone()));
            let (mut x, mut y) = (start.duplicate(&gpu.context)?, gpu.vector(rows)?);
            let found = Power::iterate(steps, |scale| {
                if let Some(scale) = scale {
                    gpu.multiply(scale, &a, &x, Addend::Zero, &mut y)?;
                    gpu.multiply(1.0, &d, &y, Addend::Zero, &mut x)?;
                }
                gpu.multiply(1.0, &weights, &x, Addend::Zero, &mut y)?;
                gpu.dot([(&y, &y)]).map(|[squares]| squares.sqrt())
            })?;
            let factor = first.get_or_init(|| found)[1].max(1.0) / found[1].max(1.0);
            gpu.copy(&inverse, &exact, &None, factor).map(Ok)
        })?;
        Ok(outcome.map(|()| (result, *radii.wait())))
    }

    fn incomplete_factors(
        &self,
        matrix: &Matrix,
        arranged: &Arrangement,
        _: &[&[usize]],
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        let parts = arranged.pattern.triangles(|element| element as u32);
        if let Some(row) = parts[1].blocks.iter().position(<[u32]>::is_empty) {
            return Ok(Err(SingularBlock(row)));
        }
        let map = self.map(&matrix.pattern.rows, &arranged.order)?;
        let task = Task {
            parts,
            map,
            precision,
            takes_points: true,
            scales_upper: false,
            limit: ROUND_OFF,
        };
        self.eliminate(stored(matrix), task)
    }

    fn patch_factors(
        &self,
        systems: &LocalSystems,
        damping: Option<Damping>,
        precision: Precision,
    ) -> Factorised<[Matrix; 3]> {
        let LocalSystems { matrix, patches, pattern, first_blocks } = systems;
        if damping.is_some() {
            return HOST.patch_factors(systems, damping, precision);
        }
        let (parts, map) = (
            pattern.triangles(|block| block as u32),
            self.map(&matrix.pattern.rows, &patches.items)?,
        );
        let task = Task {
            parts,
            map,
            precision,
            takes_points: false,
            scales_upper: false,
            limit: ROUND_OFF,
        };
        let element = |SingularBlock(block)| {
            SingularBlock(
                patches[first_blocks.partition_point(|&first| first as usize <= block) - 1][0]
                    as usize,
            )
        };
        Ok(self.eliminate(stored(matrix), task)?.map_err(element))
    }

    /// A matrix that is nearly singular is left to the host, which can mend its pivots.
    fn exact_factors(
        &self,
        matrix: &Matrix,
        scaling: &[f64],
        symmetric: bool,
        precision: Precision,
    ) -> Result<Option<(SparseFactors, bool)>> {
        log::info!("factorising the coarsest level, of {} rows", matrix.rows());
        match self.factorise_exactly(
            (stored(matrix), &matrix.pattern),
            precision,
            NEARLY_SINGULAR,
        )? {
            Some(factors) => Ok(Some((factors, false))),
            None => HOST.exact_factors(&matrix.on_host()?, scaling, symmetric, precision),
        }
    }

    fn by_host(&self, matrix: &Matrix, work: HostWork) -> Result<Matrix> {
        let result = work(&matrix.on_host()?)?;
        if matrix.off_diagonal.is_some() {
            return Ok(result);
        }
        let target = match result.values {
            Values::Single(_) => Stored::upload::<f32>(self, &result)?,
            _ => Stored::upload::<f64>(self, &result)?,
        };
        let (source, patterns) =
            (stored(matrix).clone(), [matrix, &result].map(|of| of.pattern.clone()));
        let placed = Resident::beside(self, &target, &result);
        self.keep(move |gpu| {
            let new = work(&Resident::matrix(gpu, &source, &patterns[0]).on_host()?);
            match new.ok().filter(|new| new.pattern.blocks == patterns[1].blocks) {
                None => Ok(Err(SingularBlock(0))),
                Some(new) if target.precision == Precision::F32 => {
                    target.write::<f32>(&new).map(Ok)
                }
                Some(new) => target.write::<f64>(&new).map(Ok),
            }
        });
        Ok(placed)
    }
}
