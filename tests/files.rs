//! The readers, on files that SciPy, NumPy and PETSc wrote and on broken ones.

use std::fs;
use std::path::{Path, PathBuf};

use dgmg::io::{VectorFile, read_block_sizes, read_config, read_graph, read_matrix, read_vector};
use dgmg::{Config, CsrMatrix};

const DENSE: [[f64; 4]; 4] =
    [[4., -1., 0., 0.], [-2., 5., 0., 1.], [0., 0., 6., -3.], [7., 0., -1., 8.]];
const VECTOR: [f64; 4] = [1.0, 0.0, -2.5, 4.0];
const BANNER: &str = "%%MatrixMarket matrix coordinate real general\n";

fn sample(name: &str) -> PathBuf {
    Path::new("tests/data/formats").join(name)
}

fn matrix(entry: impl Fn(usize, usize) -> f64) -> CsrMatrix {
    let all = (0..16).map(|k| (k as u32 / 4, k as u32 % 4, entry(k / 4, k % 4)));
    CsrMatrix::from_triplets(4, &all.filter(|entry| entry.2 != 0.0).collect::<Vec<_>>()).unwrap()
}

fn read<T>(
    content: impl AsRef<[u8]>,
    reader: impl Fn(PathBuf) -> dgmg::Result<T>,
) -> dgmg::Result<T> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("input"), content).unwrap();
    reader(folder.path().join("input"))
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: dgmg::Result<T>, message: &str) {
    let error = outcome.unwrap_err();
    assert!(
        matches!(error, dgmg::Error::File { .. }) && error.to_string().contains(message),
        "{error}"
    );
}

#[test]
fn every_form_of_a_matrix_reads_the_same() {
    for name in [
        "csr.npz",
        "csc.npz",
        "coo.npz",
        "bsr.npz",
        "stored-f32.npz",
        "coordinate.mtx",
        "array.mtx",
        "32.petsc",
        "64.petsc",
        "plain.mat",
        "compressed.mat",
    ] {
        assert_eq!(read_matrix(sample(name)).unwrap(), matrix(|i, j| DENSE[i][j] / 2.0), "{name}");
    }
    assert_eq!(
        read_matrix(sample("symmetric.mtx")).unwrap(),
        matrix(|i, j| DENSE[i][j] + DENSE[j][i])
    );
    assert_eq!(read_matrix(sample("skew.mtx")).unwrap(), matrix(|i, j| DENSE[i][j] - DENSE[j][i]));
}

#[test]
fn every_form_of_a_vector_reads_the_same() {
    for name in [
        "f64.npy",
        "big-endian-f32-column.npy",
        "vector.txt",
        "array-vector.mtx",
        "sparse-row.mtx",
        "32.petsc",
        "64.petsc",
        "plain.mat",
        "compressed.mat",
    ] {
        assert_eq!(read_vector(sample(name)).unwrap(), VECTOR, "{name}");
    }
}

#[test]
fn text_reads_as_editors_and_fortran_write_it() {
    let utf16: Vec<u8> =
        "\u{feff}1\r\n0\r\n-2.5\r\n4".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in
        [&utf16[..], b"\xef\xbb\xbf1 0\t-2.5 4\n\n", b"# caf\xe9\r1.0D0\r0\r-0.25d+01\r+4\r"]
    {
        assert_eq!(read(content, read_vector).unwrap(), VECTOR);
    }
    let config = read("\u{feff}tol = 1\r\nmemory-limit = '2 MiB'\r\n", read_config).unwrap();
    assert_eq!(config, Config::new().tol(1.0).memory_limit(2 << 20));
}

#[test]
fn matrix_market_reads_however_it_is_spelled() {
    let clean = fs::read_to_string(sample("coordinate.mtx")).unwrap();
    let utf16 = |unit: fn(u16) -> [u8; 2], mark: &str| -> Vec<u8> {
        format!("{mark}{clean}").encode_utf16().flat_map(unit).collect()
    };
    let (banner, rest) = clean.split_once('\n').unwrap();
    let texts = [
        clean.to_uppercase(),
        clean[1..].into(),
        format!("\u{feff}\n{}\x1a", clean.replace('\n', "  \r\n\r\n")),
        clean.replace('\n', "\r"),
        clean.replace(' ', " \t").trim_end().into(),
        clean.replace("2.5", "0.25D+01").replace("3.5", "+35d-1"),
    ];
    let legacy = [banner.as_bytes(), b"\n% \xb5 \x82\xa0\n", rest.as_bytes(), b"% \xff\n"].concat();
    let others = [legacy, utf16(u16::to_be_bytes, "\u{feff}"), utf16(u16::to_le_bytes, "")];
    for content in texts.map(String::into_bytes).into_iter().chain(others) {
        let found = read(&content, read_matrix).unwrap();
        assert_eq!(
            found,
            matrix(|i, j| DENSE[i][j] / 2.0),
            "{}",
            String::from_utf8_lossy(&content)
        );
    }
}

#[test]
fn tables_read_as_spreadsheets_save_them() {
    for content in [
        "load\r\n1\r\n0\r\n-2.5\r\n4\r\n",
        "sep=;\n\"b\";\n1;\n0;\n;\n-2,5;\n4;\n",
        "\"1\",\"0\",\"−2.5\",\"4\",\n",
        "1\t0\t-2,5\t4\n",
        "1\u{a0}0 -2.5 4",
    ] {
        assert_eq!(read(content, read_vector).unwrap(), VECTOR, "{content}");
    }
    assert_eq!(read("1.0-100", read_vector).unwrap(), [1e-100]);
    assert_eq!(read("from,to\n0,1\n1,2\n", read_graph).unwrap(), [(0, 1), (1, 2)]);
    assert_eq!(read("4, 8,4.0", read_block_sizes).unwrap(), [4, 8, 4]);
    for (content, message) in [
        ("1\n-2,5\n", "line 2: \"-2,5\" is ambiguous; use a decimal point"),
        ("1,5\n2,5\n", "line 1: \"1,5\" is ambiguous"),
        ("1.234;5,5\n", "use a decimal point"),
        ("1;;2\n", "line 1 has an empty cell"),
        ("1\n#N/A\n2\n", "line 2: \"#N/A\" is not a number"),
        ("about 1\n2\n", "line 1: \"about\" is not a number"),
        ("NaN\n1\n", "line 1: \"NaN\" is not finite"),
    ] {
        assert_refused(read(content, read_vector), message);
    }
}

#[test]
fn an_unknown_key_is_told_the_nearest() {
    for (key, nearest) in [("tolerance", "tol"), ("max_iter", "max-iter"), ("Smother", "smoother")]
    {
        let message = format!("unknown field `{}`; did you mean `{nearest}`?", key.to_lowercase());
        assert_refused(read(format!("{key} = 1"), read_config), &message);
    }
}

#[test]
fn lines_of_entries_and_petsc_files_are_refused_by_name() {
    for (content, message) in [
        ("0 1 1\n1 1 1\n", "there is a row 0, but the other indices count from 1"),
        ("i j value\n1 1 x\n", "line 2: \"x\" is not a number"),
        ("1 1 1 2\n", "not complex"),
        ("2 2 2\n1 1 1\n2 2 1\n", "banner is missing"),
        ("1 2 1\n", "1 x 2, but must be square"),
        ("hello", "is not Matrix Market"),
    ] {
        assert_refused(read(content, read_matrix), message);
    }
    // A matrix, and then a vector of 40 bytes.
    let whole = fs::read(sample("32.petsc")).unwrap();
    let (first, second) = whole.split_at(whole.len() - 40);
    assert_eq!(read([second, first].concat(), read_matrix).unwrap().nonzeros(), 10);
    assert_refused(read(first, read_vector), "holds no vector");
    assert_refused(read(&first[..first.len() - 3], read_matrix), "cut short");
    assert_refused(read([second, &[0; 32]].concat(), read_vector), "complex");
}

#[test]
fn graphs_read_from_tables_and_adjacency_matrices() {
    let path = [(0, 1), (1, 2), (2, 3)];
    assert_eq!(read_graph(sample("faces.npy")).unwrap(), path);
    assert_eq!(read("0 1\n1 2\n2 3\n", read_graph).unwrap(), path);
    let adjacency = "%%MatrixMarket matrix coordinate pattern general\n4 4 3\n1 2\n2 3\n3 4\n";
    assert_eq!(read(adjacency, read_graph).unwrap(), path);
    assert_refused(read(adjacency, read_matrix), "pattern without values");
    assert_refused(read("0 1 2\n", read_graph), "2 columns");
}

#[test]
fn written_vectors_read_back_exactly() {
    let folder = tempfile::tempdir().unwrap();
    let vector = [0.1 + 0.2, -1e-310, f64::MAX, 0.0];
    for name in ["x.npy", "x.mtx", "x.TXT"] {
        let path = folder.path().join(name);
        let file = VectorFile::new(&path).unwrap();
        assert!(!path.exists());
        file.write(&vector).unwrap();
        assert_eq!(read_vector(&path).unwrap(), vector);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 3);
    assert_refused(VectorFile::new(folder.path().join("x.csv")), "extension must be");
    assert_refused(VectorFile::new(folder.path().join("missing/x.npy")), "folder does not exist");
}

#[test]
fn faults_are_named_with_their_place() {
    for (body, message) in [
        ("", "ends before the line with the sizes"),
        ("2 3 0\n", "2 x 3, but must be square"),
        ("2 2 2\n1 1 1\n", "ends after 1 of the 2 entries"),
        ("2 2 1\n1 1 1\n2 2 1\n", "line 4: there are more than the 1 entries"),
        ("2 2 1\n0 1 1\n", "line 3: the row is 0"),
        ("2 2 1\n1 3 1\n", "line 3: the column is \"3\""),
        ("2 2 1\n1 1 nan\n", "line 3: \"nan\" is not finite"),
        ("2 2 1\n1 1 1,5\n", "use a decimal point"),
        ("2 2 1\n1 1 1 0\n", "line 3: expected a row, a column and a value"),
        ("9 9 1000000000000\n", "the limit is 68719476736"),
        ("2000000000 2000000000 1\n1 1 1\n", "has only 1 entries"),
    ] {
        assert_refused(read(format!("{BANNER}{body}"), read_matrix), message);
    }
    let both = BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n";
    assert_refused(read(both, read_matrix), "line 4: a symmetric file holds one triangle");
    assert_refused(read(BANNER.replace("real", "complex"), read_matrix), "are complex");
    assert_refused(read_matrix(sample("complex.npz")), "array data: the entries are complex");
    assert_refused(read_matrix(sample("dia.npz")), "tocsr");
    assert_refused(read_matrix(sample("f64.npy")), "dense NumPy array");
    assert_refused(read_matrix("missing.mtx"), "missing.mtx");
    assert_refused(read_vector(sample("faces.npy")), "3 x 2");
    assert_refused(read("", read_vector), "no numbers");
    assert_refused(read("1\n2 3\n", read_vector), "line 2 has 2 numbers");
    assert_refused(read("4\n2.5\n", read_block_sizes), "entry 1 is 2.5");
    assert_refused(read("\ntolerance = 1", read_config), "line 2");
}

#[test]
fn a_damaged_binary_file_is_never_misread() {
    let whole = fs::read(sample("stored-f32.npz")).unwrap();
    for position in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[position] ^= 0x15;
        for content in [&damaged[..], &whole[..position]] {
            // Some bytes, such as those of a date, mean nothing to the matrix.
            assert!(
                read(content, read_matrix)
                    .map_or(true, |found| found == matrix(|i, j| DENSE[i][j] / 2.0))
            );
        }
    }
    let whole = fs::read(sample("f64.npy")).unwrap();
    assert_refused(read(&whole[..whole.len() - 1], read_vector), "end after 3 of 4 entries");
}

#[test]
fn lines_of_entries_read_as_each_code_prints_them() {
    let whole = matrix(|i, j| DENSE[i][j]);
    let entries =
        || (0..16).map(|k| (k / 4, k % 4, DENSE[k / 4][k % 4])).filter(|entry| entry.2 != 0.0);
    let lines = |line: fn(usize, usize, f64) -> String| {
        String::from_iter(entries().map(|(i, j, value)| line(i, j, value)))
    };
    for content in [
        lines(|i, j, value| format!("{i} {j} {value}\n")),
        lines(|i, j, value| format!("({i},{j}) {value:e}\n")),
        lines(|i, j, value| format!("\"{i}\";\"{j}\";\"{value}\"\n;;\n")),
        lines(|i, j, value| format!("  ({i}, {j})\t{value}\r\n")),
        "The matrix\n\n\"row\",col,value\n".to_owned()
            + &lines(|i, j, value| format!("{},{},{value}\n", i + 1, j + 1)),
    ] {
        assert_eq!(read(&content, read_matrix).unwrap(), whole, "{content}");
    }
}

#[test]
fn hypre_has_a_file_for_each_rank() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| {
        fs::write(folder.path().join(name), content).unwrap();
        folder.path().join(name)
    };
    let first = write("A.00000", "1 2 1 2\n1 1 4\n1 2 -1\n2 1 -2\n2 2 5\n2 4 1\n");
    assert_refused(read_matrix(&first), "is one missing?");
    let empty = write("A.00001", "3 2 3 2\n");
    write("A.00002", "3 4 3 4\n3 3 6\n3 4 -3\n4 1 7\n4 3 -1\n4 4 8\n");
    assert_eq!(read_matrix(&first).unwrap(), matrix(|i, j| DENSE[i][j]));
    assert_refused(read_matrix(empty), "name the first");
    write("A.00003", "7 7 7 7\n7 7 1\n");
    assert_refused(read_matrix(&first), "A.00003: its rows run from 7 to 7, but must start at 5");

    write("b.00001", "3 3\n3 4.0e+00\n");
    assert_eq!(read_vector(write("b.00000", "0 2\n0 1\n1 0\n2 -2.5\n")).unwrap(), VECTOR);
}

#[test]
fn no_damage_to_a_matlab_file_is_a_panic() {
    for name in ["plain.mat", "compressed.mat"] {
        let whole = fs::read(sample(name)).unwrap();
        assert_refused(read(&whole[..whole.len() - 9], read_matrix), "cut short");
        let refused = (124..whole.len()).filter(|&at| {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x85;
            read(&bytes, read_vector).is_err() | read(&bytes, read_matrix).is_err()
        });
        assert!(refused.count() > 100);
    }
}

#[test]
fn keys_and_values_are_read_in_any_letter_case() {
    let expected =
        Config::new().method(dgmg::Method::GaussSeidel).sparsify(true).memory_limit(1 << 30);
    let text = "Method = 'Gauss-Seidel'\nSPARSIFY = True\nmemory-limit = '1 GiB'";
    assert_eq!(read(text, read_config).unwrap(), expected);
    let set = [("METHOD", "GAUSS-SEIDEL"), ("sparsify", "TRUE"), ("Memory_Limit", "1GiB")];
    assert_eq!(
        set.iter().try_fold(Config::new(), |all, (key, value)| all.set(key, value)).unwrap(),
        expected
    );
}
