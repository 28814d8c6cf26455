//! Tables that people read and scripts split at white space.

use std::io::{self, Write};

use tabwriter::TabWriter;

use super::escape;

/// Pads every column but the last to its widest cell.
pub fn write<const N: usize>(out: &mut impl Write, header: [&str; N], rows: Vec<[String; N]>) -> io::Result<()> {
    write_rows(out, &std::iter::once(header.map(String::from)).chain(rows).collect::<Vec<_>>())
}

/// The same, for rows of any one length.
pub fn write_rows(out: &mut impl Write, rows: &[impl AsRef<[String]>]) -> io::Result<()> {
    let mut aligned = TabWriter::new(Vec::new()).minwidth(0).padding(2);
    for row in rows {
        let cells: Vec<String> = row.as_ref().iter().map(|cell| escape::printable(cell)).collect();
        writeln!(aligned, "{}", cells.join("\t"))?;
    }
    let text = aligned.into_inner().map_err(|error| io::Error::other(error.to_string()))?;
    // An empty last cell leaves padding.
    String::from_utf8_lossy(&text).lines().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_stay_in_their_columns_whatever_they_hold() {
        let mut out = Vec::new();
        let rows = [["", "A", "B"], ["映画", "", "a\tb\nc"], ["x", "yy", ""]].map(|row| row.map(String::from));
        write_rows(&mut out, &rows).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), "      A   B\n映画      a\\tb\\nc\nx     yy\n");
    }

    #[test]
    fn a_table_takes_a_path_of_any_length() {
        let (mut out, path) = (Vec::new(), "/a".repeat(40_000));
        write(&mut out, ["N", "PATH"], vec![["10".into(), path.clone()]]).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), format!("N   PATH\n10  {path}\n"));
    }
}
