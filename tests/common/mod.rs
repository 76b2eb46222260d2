//! Systems and helpers that the integration tests share.

#![allow(dead_code, reason = "each test program uses a part")]

use std::path::Path;
use std::process::Command;

use dgmg::{Backend, Config, CsrMatrix, Elements, Report, Smoother, Solver};
use serde_json::Value;

/// MFEM, interior penalty, 512 trilinear nodal cubes.
pub const POISSON: &str = "examples/data/poisson.npz";
/// NGSolve, interior penalty, 64 cubes in a modal basis whose blocks are mostly empty.
pub const MODAL: &str = "tests/data/modal.npz";
/// NGSolve, convection-dominated, on triangles.
pub const CONVECTION: &str = "tests/data/convection.npz";
/// NGSolve, interior penalty, on triangles and quadrilaterals.
pub const MIXED: &str = "tests/data/mixed.npz";
pub const MIXED_BLOCKS: &str = "tests/data/mixed-blocks.txt";

/// Those that serve every method.
pub const SMOOTHERS: [Smoother; 8] = [
    Smoother::Jacobi,
    Smoother::Chebyshev,
    Smoother::GaussSeidel,
    Smoother::PointGaussSeidel,
    Smoother::Ilu,
    Smoother::Schwarz,
    Smoother::Lines,
    Smoother::FacePatches,
];

pub fn load(path: &str) -> (CsrMatrix, Elements) {
    let elements = match path {
        POISSON => Elements::uniform(8),
        MODAL => Elements::uniform(27),
        CONVECTION => Elements::uniform(6),
        _ => Elements::with_sizes(dgmg::io::read_block_sizes(MIXED_BLOCKS).unwrap()),
    };
    (dgmg::io::read_matrix(path).unwrap(), elements)
}

pub fn on_cpu() -> Config {
    Config::new().backend(Backend::Cpu)
}

pub fn solver(path: &str, config: &Config) -> Solver {
    let (matrix, elements) = load(path);
    Solver::new(&matrix, &elements, config).unwrap()
}

/// A vector with no structure that a solver could profit from.
pub fn rough(length: usize, phase: f64) -> Vec<f64> {
    (0..length).map(|i| (phase + (i * i) as f64).sin()).collect()
}

pub fn solve(solver: &mut Solver) -> (Vec<f64>, Report) {
    let rows = solver.summary().levels[0].rows;
    let mut x = vec![0.0; rows];
    let report = solver.solve(&rough(rows, 1.0), &mut x).unwrap();
    (x, report)
}

pub fn precondition(solver: &mut Solver, phase: f64) -> Vec<f64> {
    let rows = solver.summary().levels[0].rows;
    let mut z = vec![f64::NAN; rows];
    solver.precondition(&rough(rows, phase), &mut z).unwrap();
    z
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: dgmg::Result<T>, message: &str) {
    let error = outcome.unwrap_err();
    assert!(error.to_string().contains(message) && !error.is_resource_failure(), "{error}");
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `‖a - b‖ / ‖b‖`.
pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    let difference: Vec<f64> = a.iter().zip(b).map(|(a, b)| a - b).collect();
    (dot(&difference, &difference) / dot(b, b)).sqrt()
}

/// The entries of a bundled matrix, read without any of dgmg's code.
pub fn triplets(path: &str) -> Vec<(u32, u32, f64)> {
    fn array<T: npyz::Deserialize>(path: &str, name: &str) -> Vec<T> {
        let mut archive = zip::ZipArchive::new(std::fs::File::open(path).unwrap()).unwrap();
        npyz::NpyFile::new(archive.by_name(name).unwrap()).unwrap().into_vec().unwrap()
    }
    let (starts, columns) = (array::<i32>(path, "indptr.npy"), array::<i32>(path, "indices.npy"));
    let rows =
        starts.windows(2).zip(0..).flat_map(|(pair, row)| (pair[0]..pair[1]).map(move |_| row));
    let entries = rows.zip(columns).zip(array(path, "data.npy"));
    entries.map(|((row, column), value)| (row, column as u32, value)).collect()
}

/// `‖b - A x‖ / ‖b‖`, by plain arithmetic.
pub fn residual(entries: &[(u32, u32, f64)], b: &[f64], x: &[f64]) -> f64 {
    let mut product = vec![0.0; b.len()];
    multiply(entries, x, &mut product);
    distance(&product, b)
}

/// A finished run of the command.
pub struct Run {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn assert_failed(&self, code: i32, message: &str) {
        assert!(
            self.code == code && self.stderr.contains(message),
            "exit {}: {}",
            self.code,
            self.stderr
        );
        assert_eq!(self.stdout, "");
    }
}

/// Runs `dgmg` with the words of `line`, in which `@` stands for `folder`.
pub fn dgmg(line: &str, folder: &Path, environment: &[(&str, &str)]) -> Run {
    let expand = |word: &str| word.replace('@', folder.to_str().unwrap());
    let output = Command::new(env!("CARGO_BIN_EXE_dgmg"))
        .args(line.split_whitespace().map(expand))
        .envs(environment.iter().map(|(name, value)| (name, expand(value))))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        code: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub type Triplets = Vec<(u32, u32, f64)>;

/// `-∇·κ∇u + flow ∂u/∂x` on `side` x `side` bilinear squares, by interior penalty and upwinding.
pub struct Squares {
    pub side: usize,
    /// Each square has a `κ` of its own, within this of one.
    pub variation: f64,
    pub flow: f64,
    pub penalty: f64,
    pub walls: Walls,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Walls {
    Dirichlet,
    Neumann,
    Periodic,
}

pub fn squares(side: usize, variation: f64, flow: f64) -> Triplets {
    Squares { side, variation, flow, penalty: 4.0, walls: Walls::Dirichlet }.entries()
}

impl Squares {
    pub fn entries(&self) -> Triplets {
        let (side, mut entries) = (self.side, Vec::new());
        for (axis, line) in
            [0, 1].into_iter().flat_map(|axis| (0..side).map(move |line| (axis, line)))
        {
            let cell = |k: usize| if axis == 0 { line * side + k } else { k * side + line };
            let unknown = |along: usize, across: usize| {
                (4 * cell(along / 2) + ((along % 2) << axis) + (across << (1 - axis))) as u32
            };
            let kappa = |k: usize| 1.0 + self.variation * (cell(k).pow(2) as f64).sin();
            // The operator along the line, times the mass matrix across it.
            for (i, j, value) in self.line(kappa, if axis == 0 { self.flow } else { 0.0 }) {
                for (a, b, mass) in [(0, 0, 2.0), (0, 1, 1.0), (1, 0, 1.0), (1, 1, 2.0)] {
                    entries.push((unknown(i, a), unknown(j, b), value * mass / 6.0));
                }
            }
        }
        entries.retain(|entry| entry.2 != 0.0);
        entries
    }

    fn line(&self, kappa: impl Fn(usize) -> f64, flow: f64) -> Vec<(usize, usize, f64)> {
        let (side, periodic, mut entries) = (self.side, self.walls == Walls::Periodic, Vec::new());
        for i in 0..2 * side {
            let k = kappa(i / 2);
            entries.extend([(i, i, k + flow / 2.0), (i, i ^ 1, -k + [flow, -flow][i % 2] / 2.0)]);
            if i % 2 == 0 && (i > 0 || periodic) {
                entries.push((i, (i + 2 * side - 1) % (2 * side), -flow));
            }
        }
        let faces = match self.walls {
            Walls::Dirichlet => 0..=side,
            Walls::Neumann => 1..=side - 1,
            Walls::Periodic => 1..=side,
        };
        for face in faces {
            // Each unknown beside the face, with its share of the jump and of the mean flux.
            let (mut beside, mut penalty) = (Vec::new(), 0.0);
            let next = if periodic { face % side } else { face };
            for (k, jumps) in [(face.wrapping_sub(1), [0.0, 1.0]), (next, [-1.0, 0.0])] {
                if k < side {
                    let half = kappa(k) / 2.0;
                    beside.extend([(2 * k, jumps[0], -half), (2 * k + 1, jumps[1], half)]);
                    penalty += self.penalty * half;
                }
            }
            for &(i, jump, flux) in &beside {
                let term = |&(j, other, theirs): &(usize, f64, f64)| {
                    (i, j, penalty * jump * other - flux * other - jump * theirs)
                };
                entries.extend(beside.iter().map(term));
            }
        }
        entries
    }
}

pub fn assembled(entries: &Triplets) -> CsrMatrix {
    let rows = entries.iter().map(|entry| entry.0).max().unwrap() as usize + 1;
    CsrMatrix::from_triplets(rows, entries).unwrap()
}

pub fn multiply(entries: &[(u32, u32, f64)], x: &[f64], y: &mut [f64]) {
    y.fill(0.0);
    entries.iter().for_each(|&(i, j, value)| y[i as usize] += value * x[j as usize]);
}

/// Elements of this size, with every pair that the entries couple.
pub fn coupled(entries: &Triplets, size: u32) -> Elements {
    let pairs = entries.iter().map(|entry| (entry.0 / size, entry.1 / size));
    Elements::uniform(size as usize).graph(pairs.filter(|pair| pair.0 != pair.1).collect())
}

/// The iterations of a solve, whose residual is checked against `entries`.
#[track_caller]
pub fn iterations_on(solver: &mut Solver, entries: &Triplets) -> usize {
    let (x, report) = solve(solver);
    let error = residual(entries, &rough(x.len(), 1.0), &x);
    assert!(report.converged && error <= 1e-8, "{error:e}\n{solver}\n{report}");
    report.iterations
}
