//! Sizes, names and tables, to and from people.

use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;

const UNITS: [&str; 6] = ["", "K", "M", "G", "T", "P"];

/// Reads `4G`, `1.5 GiB` or `4096`. All units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let upper = text.trim().to_ascii_uppercase();
    let digits = upper.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = &upper[digits.len()..];
    let unit = unit.strip_suffix("IB").filter(|prefix| !prefix.is_empty()).or(unit.strip_suffix('B')).unwrap_or(unit);
    let power = UNITS.iter().position(|candidate| *candidate == unit);
    let bytes = digits.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    let bytes = bytes.filter(|bytes| (0.0..=(1u64 << 56) as f64).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| format!("{text:?} is not a size; write it as in 512M or 4G"))
}

pub fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}iB", bytes as f64 / 1024f64.powi(power as i32), UNITS[power]),
    }
}

/// As in `1:02:03`, or `2:03`.
pub fn clock(seconds: u64) -> String {
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

/// As in `1 file`, or `2 files`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A name that cannot move the cursor or start a line of its own.
pub fn printable(name: &str) -> String {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    name.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A path as one word of a shell command.
pub fn shell_word(path: &Path) -> String {
    match path.to_str().filter(|text| printable(text) == *text) {
        Some(text) if text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) => text.into(),
        Some(text) => format!("'{}'", text.replace('\'', r"'\''")),
        None => format!("$'{}'", path.as_os_str().as_encoded_bytes().escape_ascii()),
    }
}

/// Pads every column but the last to its widest cell.
pub fn write_table<const N: usize>(out: &mut impl Write, header: [&str; N], rows: Vec<[String; N]>) -> io::Result<()> {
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

pub fn write_json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(out, "{}", serde_json::to_string_pretty(value)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in [("4G", 4 << 30), ("1.5 GiB", 3 << 29), ("64mb", 64 << 20), ("4096", 4096), ("9B", 9)] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "G", "-1G", "4X", "nan", "1e30", "1,5G", "4iB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_table_takes_a_path_of_any_length() {
        let (mut out, path) = (Vec::new(), "/a".repeat(40_000));
        write_table(&mut out, ["N", "PATH"], vec![["10".into(), path.clone()]]).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), format!("N   PATH\n10  {path}\n"));
    }

    #[test]
    fn names_cannot_control_a_terminal() {
        assert_eq!(printable("é\n\x1b[2J\u{202e}"), "é\\n\\u{1b}[2J\\u{202e}");
    }
}
