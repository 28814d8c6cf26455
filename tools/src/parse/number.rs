//! Numbers as people type them.

/// Splits off the unit, which starts at the first letter that is not an exponent's.
pub fn split(text: &str) -> (&str, &str) {
    let is_exponent = |at: usize| {
        let digits = text[at..].strip_prefix(['e', 'E']).map(|rest| rest.trim_start_matches(['+', '-']));
        at > 0 && digits.is_some_and(|digits| digits.starts_with(|c: char| c.is_ascii_digit()))
    };
    let starts_unit = |&(at, c): &(usize, char)| (c.is_alphabetic() || c == '%' || c == '/') && !is_exponent(at);
    let (digits, unit) = text.split_at(text.char_indices().find(starts_unit).map_or(text.len(), |(at, _)| at));
    (digits.trim(), unit.trim())
}

/// Reads `2.5`, `2,5`, `1e6`, `1 200 000` or `1,200,000.5`. Whether `1,200` has a fraction is clear only if the number
/// `is_whole`. The error is `None` for what is no number at all.
pub fn read(digits: &str, is_whole: bool) -> Result<f64, Option<String>> {
    if digits.starts_with(['-', '\u{2212}']) {
        return Err(Some("it cannot be negative".into()));
    }
    let (mantissa, exponent) = digits.split_at(digits.find(['e', 'E']).unwrap_or(digits.len()));
    let (whole, fraction) = match mantissa.rfind(['.', ',']).map(|at| (&mantissa[..at], mantissa.split_at(at + 1).1)) {
        None => (mantissa, ""),
        Some((before, after)) => {
            let mark = if mantissa[before.len()..].starts_with(',') { ',' } else { '.' };
            let could_group = after.len() == 3 && is_first_group(before);
            if before.contains(mark) || (could_group && is_whole && mark == ',') {
                (mantissa, "")
            } else if could_group && (is_whole || mark == ',') {
                let other = if is_whole { String::new() } else { format!(" or {before}.{after}") };
                return Err(Some(format!("{mantissa} can be read in two ways; write {before}{after}{other}")));
            } else {
                (before, after)
            }
        }
    };
    let groups: Vec<&str> = whole.split(|c: char| c.is_whitespace() || ".,_'\u{2019}".contains(c)).collect();
    if groups.len() > 1 && !(is_first_group(groups[0]) && groups[1..].iter().all(|group| group.len() == 3)) {
        return Err(None);
    }
    let number: f64 = format!("{}.{fraction}{exponent}", groups.concat()).parse().map_err(|_| None)?;
    if number.is_finite() && number >= 0.0 { Ok(number) } else { Err(None) }
}

fn is_first_group(digits: &str) -> bool {
    (1..=3).contains(&digits.len()) && !digits.starts_with('0') && digits.bytes().all(|byte| byte.is_ascii_digit())
}
