//! Tables that people read and scripts split at white space.

use std::io::{self, Write};

/// Pads every column but the last to its widest cell.
pub fn write<const N: usize>(out: &mut impl Write, header: [&str; N], rows: Vec<[String; N]>) -> io::Result<()> {
    write_rows(out, &std::iter::once(header.map(String::from)).chain(rows).collect::<Vec<_>>())
}

/// The same, for rows of any one length.
pub fn write_rows(out: &mut impl Write, rows: &[impl AsRef<[String]>]) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row.as_ref()[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, |row| row.as_ref().len())).map(width).collect();
    for row in rows {
        let Some((last, others)) = row.as_ref().split_last() else { continue };
        // A path comes last, and may be longer than the 65535 to which `format!` can pad.
        let padded = others.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        let line = padded.collect::<String>() + last;
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_takes_a_path_of_any_length() {
        let (mut out, path) = (Vec::new(), "/a".repeat(40_000));
        write(&mut out, ["N", "PATH"], vec![["10".into(), path.clone()]]).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), format!("N   PATH\n10  {path}\n"));
    }
}
