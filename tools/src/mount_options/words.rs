//! Cuts lists of options into words, each with its name as tactfs spells it.

use crate::parse::{is_word, trim};

/// Their values have numbers, which may have commas.
const WITH_NUMBERS: [&str; 5] = ["cache", "wait", "buffer_discount", "policy", "lookahead"];
/// The rest of tactfs's own. Those of mount(8) keep their case, since it would not heed `NOFAIL`.
const OTHERS: [&str; 12] = [
    "allow_other",
    "ssd_cache",
    "shared",
    "takeover",
    "discard",
    "nodiscard",
    "degraded",
    "nosubtype",
    "syncfs",
    "log",
    "fsname",
    "read_size",
];

pub fn words(lists: &[String]) -> impl Iterator<Item = String> {
    lists.iter().flat_map(|list| rejoin_numbers(split(list).map(respell))).filter(|word| !word.is_empty())
}

pub fn name_and_value(word: &str) -> (&str, &str) {
    word.split_once('=').unwrap_or((word, ""))
}

/// At each comma but those between a pair of double quotes, as in `context="a:b:c:s0:c1,c2"`.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let (has_pairs, mut is_quoted) = (list.matches('"').count().is_multiple_of(2), false);
    list.split(move |c| {
        is_quoted ^= has_pairs && c == '"';
        c == ',' && !is_quoted
    })
}

fn respell(word: &str) -> String {
    let (name, value) = name_and_value(word);
    match WITH_NUMBERS.iter().chain(&OTHERS).find(|own| is_word(name, own)) {
        Some(own) if word.contains('=') => format!("{own}={}", value.trim_end()),
        Some(own) => (*own).into(),
        None => trim(word).into(),
    }
}

/// No option starts with a digit, so the comma of `cache=1,5G` can only be the number's.
fn rejoin_numbers(pieces: impl Iterator<Item = String>) -> Vec<String> {
    let mut words = Vec::<String>::new();
    let is_digit = |c: char| c.is_ascii_digit();
    for piece in pieces {
        let is_cut = |word: &str| WITH_NUMBERS.contains(&name_and_value(word).0) && word.ends_with(is_digit);
        match words.last_mut().filter(|word| is_cut(word) && piece.starts_with(is_digit)) {
            Some(word) => word.extend([",", &piece]),
            None => words.push(piece),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_comma_belongs_to_its_option() {
        let lists = [r#"ro,context="a:b:c:s0:c1,c2", dev"#.into(), r#"fsname=5",noexec"#.into()];
        let expected = ["ro", r#"context="a:b:c:s0:c1,c2""#, "dev", r#"fsname=5""#, "noexec"];
        assert_eq!(words(&lists).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_comma_between_digits_belongs_to_its_number() {
        let lists = ["Cache=1,5G,ro,wait=1,0,0,,fsname=A1,2,Allow-Other,NOFAIL\r".into()];
        let expected = ["cache=1,5G", "ro", "wait=1,0,0", "fsname=A1", "2", "allow_other", "NOFAIL"];
        assert_eq!(words(&lists).collect::<Vec<_>>(), expected);
    }
}
