//! The archives that `scipy.sparse.save_npz` writes.

use std::io::{self, Read, Seek, SeekFrom};

use zip::ZipArchive;
use zip::result::ZipError;

use super::content::check_expansion;
use super::npy::{self, Array, Entry};
use super::text::quoted;
use super::{Fault, Parsed, Part, Shape, check_filled, fault};
use crate::CsrMatrix;

pub(super) fn read_matrix(
    mut source: impl Read + Seek,
    allowed: Shape,
    part: Part,
) -> Parsed<CsrMatrix> {
    let packed = source.seek(SeekFrom::End(0))?;
    let mut archive = match ZipArchive::new(source) {
        Ok(archive) => Archive(archive, part),
        Err(cause) => fault!("the archive is damaged or cut short: {cause}"),
    };
    let mut unpacked = 0u64;
    for member in 0..archive.0.len() {
        unpacked = unpacked.saturating_add(archive.0.by_index_raw(member)?.size());
    }
    check_expansion(packed, unpacked)?;
    let format = archive.member("format", |member, _| npy::read_word(member))?;
    let [rows, columns] = archive.array("shape")?.values[..] else {
        fault!("the matrix does not have two dimensions");
    };
    allowed.check(rows, columns)?;
    match &*format {
        "csr" => archive.compressed((rows, columns)),
        "csc" => Ok(archive.compressed((columns, rows))?.transposed()),
        "coo" => archive.coordinates((rows, columns)),
        "bsr" => archive.blocks((rows, columns)),
        _ => fault!("the matrix has the format {}; convert it with .tocsr()", quoted(&format)),
    }
}

/// Writes the CSR form, uncompressed.
#[cfg(feature = "cli")]
pub(crate) fn write_matrix(file: &mut dyn io::Write, matrix: &CsrMatrix) -> io::Result<()> {
    use npyz::WriterBuilder;

    let mut archive = zip::ZipWriter::new_stream(file);
    let options = zip::write::SimpleFileOptions::default()
        .compression_method(zip::CompressionMethod::Stored)
        .large_file(true);
    let mut member = |name: &str, content: &dyn Fn(&mut dyn io::Write) -> io::Result<()>| {
        archive.start_file(format!("{name}.npy"), options)?;
        let mut buffered = io::BufWriter::new(&mut archive);
        content(&mut buffered)?;
        io::Write::flush(&mut buffered)
    };
    let (rows, entries, columns) = (matrix.rows(), [matrix.nonzeros()], &matrix.columns);
    member("shape", &|file| npy::write(file, &[2], [rows as i64, matrix.width() as i64]))?;
    member("indptr", &|file| {
        npy::write(file, &[rows + 1], columns.starts.iter().map(|&start| start as i64))
    })?;
    member("indices", &|file| {
        npy::write(file, &entries, columns.items.iter().map(|&column| column as i32))
    })?;
    member("data", &|file| npy::write(file, &entries, matrix.values.iter().copied()))?;
    member("format", &|file| {
        let kind = npyz::DType::Plain("|S3".parse().expect("this is a NumPy type"));
        let mut writer =
            npyz::WriteOptions::<str>::new().dtype(kind).shape(&[]).writer(file).begin_nd()?;
        writer.push("csr")?;
        writer.finish()
    })?;
    archive.finish()?;
    Ok(())
}

struct Archive<R>(ZipArchive<R>, Part);

impl<R: Read + Seek> Archive<R> {
    fn compressed(&mut self, (rows, columns): (usize, usize)) -> Parsed<CsrMatrix> {
        let (starts, indices) = (self.starts(rows)?, self.array("indices")?.values);
        check_filled((rows, columns), indices.len().max(rows))?;
        Ok(CsrMatrix::rectangular(columns, starts, indices, self.array("data")?.values)?)
    }

    fn coordinates(&mut self, size: (usize, usize)) -> Parsed<CsrMatrix> {
        let (i, j) = (self.array::<u32>("row")?.values, self.array::<u32>("col")?.values);
        let values = self.array::<f64>("data")?.values;
        let (rows, columns, count) = (i.len(), j.len(), values.len());
        if rows != count || columns != count {
            fault!("there are {rows} rows and {columns} columns for {count} values");
        }
        check_filled(size, count)?;
        let entries: Vec<_> =
            i.into_iter().zip(j).zip(values).map(|((i, j), value)| (i, j, value)).collect();
        Ok(CsrMatrix::assemble(size, &[entries])?)
    }

    fn blocks(&mut self, size @ (rows, columns): (usize, usize)) -> Parsed<CsrMatrix> {
        let Array { shape, values } = self.array::<f64>("data")?;
        let block_columns = self.array::<usize>("indices")?.values;
        let blocks = block_columns.len();
        let fits = |height, width| {
            height * width > 0 && rows.is_multiple_of(height) && columns.is_multiple_of(width)
        };
        let (height, width) = match shape[..] {
            [count, height, width] if count == blocks && fits(height, width) => (height, width),
            _ => fault!("data of shape {shape:?} do not fit {blocks} blocks in {rows} rows"),
        };
        check_filled(size, values.len())?;
        let starts = self.starts(rows / height)?;
        if !starts.is_sorted() || starts[0] != 0 || starts[rows / height] != blocks {
            fault!("array indptr does not rise from 0 to the number of blocks, {blocks}");
        }
        if let Some(column) = block_columns.iter().find(|&&column| column >= columns / width) {
            fault!("array indices has the block column {column}, outside the matrix");
        }
        let mut entries = Vec::with_capacity(values.len());
        for (block_row, range) in starts.windows(2).enumerate() {
            for block in range[0]..range[1] {
                let corner = (block_row * height, block_columns[block] * width);
                let dense = values[block * height * width..][..height * width].iter().enumerate();
                entries.extend(dense.map(|(k, &value)| {
                    ((corner.0 + k / width) as u32, (corner.1 + k % width) as u32, value)
                }));
            }
        }
        // The zeros that fill up a block are no entries of the matrix.
        entries.retain(|entry| entry.2 != 0.0);
        Ok(CsrMatrix::assemble(size, &[entries])?)
    }

    fn starts(&mut self, rows: usize) -> Parsed<Vec<usize>> {
        let starts = self.array("indptr")?.values;
        let count = starts.len();
        if count != rows + 1 {
            fault!("array indptr has {count} entries, but {rows} rows need one more than that");
        }
        Ok(starts)
    }

    fn array<T: Entry>(&mut self, name: &str) -> Parsed<Array<T>> {
        let part = self.1;
        self.member(name, |member, bytes| npy::read(member, Some(bytes), part))
    }

    fn member<T>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&mut dyn Read, u64) -> Parsed<T>,
    ) -> Parsed<T> {
        let mut member = match self.0.by_name(&format!("{name}.npy")) {
            Err(ZipError::FileNotFound) => {
                fault!("there is no array {name}; save the matrix with scipy.sparse.save_npz")
            }
            member => member?,
        };
        let bytes = member.size();
        let mut reader = (&mut member).take(bytes.saturating_add(1));
        let parsed = parse(&mut reader, bytes).and_then(|parsed| {
            // The checksum is compared only at the very end of a member.
            io::copy(&mut reader, &mut io::sink())?;
            match reader.limit() {
                0 => fault!("there are more data than the archive declares"),
                _ => Ok(parsed),
            }
        });
        parsed.map_err(|fault: Fault| fault.at(format_args!("array {name}")))
    }
}
