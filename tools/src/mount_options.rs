//! The options after `-o`.

mod words;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fuser::MountOption;
use rustix::fs::StatVfsMountFlags;
use tactfs_fs::Options;
use tactfs_fs::mount::{MountOptions, NOSYMFOLLOW, SYNCFS};
use tactfs_layout::assembly::Absence;
use tactfs_qos::fetching::MAX_BUFFER_DISCOUNT;
use tracing::level_filters::LevelFilter;

pub use self::words::{name_and_value, words};
use crate::memory_limit::MemoryLimit;
use crate::output::{escape, human};
use crate::{log, parse};

/// Each pair is a choice, and the last word on it wins.
const FLAGS: [[(&str, MountOption); 2]; 5] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// For mount(8) itself, always so, or about access times, which reading never changes.
const IGNORED: &str = "defaults auto noauto user nouser users nousers owner noowner group nogroup nofail _netdev comment \
                       helper uhelper default_permissions seclabel silent loud mand nomand iversion noiversion atime \
                       noatime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime";
pub const SELINUX: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];
/// `ST_NOSYMFOLLOW`.
const SHOWN_NOSYMFOLLOW: StatVfsMountFlags = StatVfsMountFlags::from_bits_retain(0x2000);
const DISCARD: [&str; 2] = ["discard", "nodiscard"];
const MAX_WAIT_S: f64 = 3600.0;

/// The words for those of a mount's flags, other than `ro`, that differ from a new mount's.
pub fn in_force(directory: &Path) -> Result<Vec<String>> {
    let flags = rustix::fs::statvfs(directory).with_context(|| format!("cannot look at {directory:?}"))?.f_flag;
    let words = [
        ("suid", !flags.contains(StatVfsMountFlags::NOSUID)),
        ("dev", !flags.contains(StatVfsMountFlags::NODEV)),
        ("noexec", flags.contains(StatVfsMountFlags::NOEXEC)),
        ("sync", flags.contains(StatVfsMountFlags::SYNCHRONOUS)),
        (NOSYMFOLLOW, flags.contains(SHOWN_NOSYMFOLLOW)),
    ];
    Ok(words.into_iter().filter(|(_, is_set)| *is_set).map(|(word, _)| word.into()).collect())
}

/// As libselinux decides it. Without SELinux the kernel refuses labels, so mount(8) drops them, and so do we.
fn has_selinux() -> bool {
    ["/sys/fs/selinux/enforce", "/etc/selinux/config"].iter().all(|path| Path::new(path).exists())
}

fn selinux_option(name: &str, label: &str) -> String {
    if label.contains(',') { format!("{name}=\"{label}\"") } else { format!("{name}={label}") }
}

/// A value may be in quotes, which mount(8) passes on.
fn unquoted(value: &str) -> &str {
    value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
}

fn parse_wait(value: &str) -> Result<Duration> {
    let seconds = parse::seconds(value).and_then(|seconds| parse::within(seconds, 0.0..=MAX_WAIT_S, "it is too long"));
    seconds
        .map(Duration::from_secs_f64)
        .map_err(|cause| anyhow!("wait={value:?}: {cause}; a wait is from 0 to {MAX_WAIT_S} seconds"))
}

fn parse_discount(value: &str) -> Result<f64> {
    let discount = parse::fraction(value).ok().filter(|&discount| discount <= MAX_BUFFER_DISCOUNT);
    discount.with_context(|| format!("buffer_discount must be a number from 0 to {MAX_BUFFER_DISCOUNT}, not {value:?}"))
}

/// With no value, it is on.
fn parse_switch(option: &str) -> Result<bool> {
    let Some((name, value)) = option.split_once('=') else { return Ok(true) };
    parse::yes_or_no(unquoted(value)).map_err(|cause| anyhow!("{name}={value:?}: {cause}, or no value"))
}

fn set_custom_flag(mount: &mut MountOptions, word: &str, is_on: bool) {
    let flag = MountOption::CUSTOM(word.into());
    mount.flags.retain(|earlier| *earlier != flag);
    mount.flags.extend(is_on.then_some(flag));
}

fn unknown(option: &str) -> anyhow::Error {
    let flags = FLAGS.iter().flatten().map(|(word, _)| *word).chain([NOSYMFOLLOW, "symfollow"]);
    let mut known = flags.chain(IGNORED.split_whitespace()).chain(SELINUX);
    match known.find(|word| parse::is_word(name_and_value(option).0, word)) {
        Some(word) => anyhow!("there is no mount option {option:?}; mount(8) spells it {word}"),
        None => anyhow!("there is no mount option {option:?}; see `tactfs mount --help`"),
    }
}

/// On a small machine, half of the memory.
fn default_cache_bytes(memory: Option<MemoryLimit>) -> u64 {
    let half = memory.map_or(u64::MAX, |memory| memory.bytes / 2);
    half.clamp(Options::MIN_CACHE_BYTES, Options::default().cache_bytes)
}

fn parse_cache(value: &str, memory: Option<MemoryLimit>) -> Result<u64> {
    let (least, shown) = (Options::MIN_CACHE_BYTES, escape::printable(value));
    let bytes = parse::binary_bytes(value).map_err(|cause| anyhow!("cache={shown}: {cause}"))?;
    ensure!(bytes >= least, "cache={shown} is too small; {}", parse::larger_size(value, least));
    if let Some(MemoryLimit { bytes: most, holder }) = memory.filter(|memory| bytes > memory.bytes.max(least)) {
        bail!(
            "cache={shown} is more than the {} of memory that {holder} has; give less, or leave it out",
            human::size(most)
        );
    }
    Ok(bytes)
}

fn last_value<T>(lists: &[String], name: &str, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    let last = words(lists).filter(|option| name_and_value(option).0 == name).last();
    last.map(|option| parse(unquoted(name_and_value(&option).1))).transpose()
}

/// How long `wait=` says to wait for disks.
pub fn patience(lists: &[String]) -> Result<Option<Duration>> {
    last_value(lists, "wait", parse_wait)
}

/// What the last word on the switch `name` says.
pub fn switch(lists: &[String], name: &str) -> Result<Option<bool>> {
    words(lists)
        .filter(|option| name_and_value(option).0 == name)
        .last()
        .map(|option| parse_switch(&option))
        .transpose()
}

pub fn discards(lists: &[String]) -> bool {
    words(lists).filter(|word| DISCARD.contains(&word.as_str())).last().is_none_or(|word| word == DISCARD[0])
}

fn parse_log_level(value: &str) -> Result<LevelFilter> {
    log::parse_level(value).map_err(|cause| anyhow!("log: {cause}"))
}

/// How much `log=` says to log.
pub fn log_level(lists: &[String]) -> Result<Option<LevelFilter>> {
    last_value(lists, "log", parse_log_level)
}

pub fn parse(lists: &[String]) -> Result<(Options, MountOptions, Absence)> {
    let (mut absence, mut ahead) = (Absence::Refuse, None);
    let (mut engine, mut mount) = (Options::default(), MountOptions::default());
    let memory = MemoryLimit::find();
    engine.cache_bytes = default_cache_bytes(memory);
    for option in words(lists) {
        let (option, (name, typed)) = (option.as_str(), name_and_value(&option));
        let value = unquoted(typed);
        let flag = FLAGS.iter().find_map(|pair| Some((pair, pair.iter().find(|(word, _)| *word == option)?)));
        match (name, flag) {
            (_, Some((pair, (_, flag)))) => {
                mount.flags.retain(|earlier| pair.iter().all(|(_, choice)| choice != earlier));
                mount.flags.push(flag.clone());
            }
            ("allow_other", _) => mount.allow_other = parse_switch(option)?,
            ("degraded", _) => absence = if parse_switch(option)? { Absence::Tolerate } else { Absence::Refuse },
            ("nosubtype", _) => mount.no_subtype = parse_switch(option)?,
            (SYNCFS, _) => set_custom_flag(&mut mount, SYNCFS, parse_switch(option)?),
            _ if [NOSYMFOLLOW, "symfollow"].contains(&option) => {
                set_custom_flag(&mut mount, NOSYMFOLLOW, option == NOSYMFOLLOW)
            }
            _ if SELINUX.contains(&name) => {
                let label = value.trim_matches('"');
                ensure!(
                    !label.is_empty() && !label.contains('"'),
                    "{option:?} has no label; give one, as in {name}=system_u:object_r:public_content_t:s0"
                );
                mount.flags.extend(has_selinux().then(|| MountOption::CUSTOM(selinux_option(name, label))));
            }
            ("ssd_cache" | "shared" | "takeover", _) => _ = parse_switch(option)?,
            _ if DISCARD.contains(&option) => {}
            ("wait", _) => _ = parse_wait(value)?,
            ("log", _) => _ = parse_log_level(value)?,
            ("fsname", _) if !typed.is_empty() => mount.name = Some(typed.into()),
            ("fsname", _) => bail!("fsname has no name; give one, as in fsname=media"),
            ("cache", _) => engine.cache_bytes = parse_cache(value, memory)?,
            ("policy", _) => engine.policy = value.parse()?,
            ("lookahead", _) => ahead = Some(value.parse()?),
            ("read_size", _) => engine.fetching.read_size = value.parse()?,
            ("buffer_discount", _) => engine.fetching.buffer_discount = parse_discount(value)?,
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if IGNORED.split_whitespace().any(|word| word == name) => {}
            _ => return Err(unknown(option)),
        }
    }
    engine.fetching.ahead = ahead.or(engine.policy.deferral()).unwrap_or_default();
    engine.read_only = mount.flags.contains(&MountOption::RO);
    mount.flags.push(MountOption::NoAtime);
    Ok((engine, mount, absence))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_fits_the_memory() {
        let memory = |mib: u64| Some(MemoryLimit { bytes: mib << 20, holder: "this machine" });
        assert_eq!([40, 512, 8192].map(|mib| default_cache_bytes(memory(mib)) >> 20), [32, 256, 1024]);
        assert_eq!(parse_cache("8G", memory(8192)).unwrap(), 8 << 30);
        let refusal = parse_cache("64T", memory(8192)).unwrap_err().to_string();
        assert!(refusal.contains(&format!("{} of memory that this machine has", human::size(8 << 30))), "{refusal}");
    }

    #[test]
    fn a_label_with_a_comma_is_quoted() {
        assert_eq!(selinux_option("context", "a:b:c:s0:c1,c2"), r#"context="a:b:c:s0:c1,c2""#);
    }

    #[test]
    fn values_are_spelled_as_anywhere_else() {
        let lists = [
            "CACHE=0,25 GiB,wait=\"1,5 min\",degraded=Yes,allow-other,allow_other=no,log=Warning".into(),
            "policy=Mixed_Scan:Round=500ms:share=12,5%,lookahead=Delay: 2,buffer_discount=0,5".into(),
        ];
        let (engine, mount, absence) = parse(&lists).unwrap();
        assert_eq!((engine.cache_bytes, mount.allow_other, absence), (256 << 20, false, Absence::Tolerate));
        assert_eq!(engine.policy.to_string(), "mixed-scan:round=0.5:share=0.125");
        assert_eq!((engine.fetching.ahead.delay_rounds(), engine.fetching.buffer_discount), (2, 0.5));
        assert_eq!(patience(&lists).unwrap(), Some(Duration::from_secs(90)));
        assert_eq!(log_level(&lists).unwrap(), Some(LevelFilter::WARN));
    }

    #[test]
    fn a_refusal_names_the_cause() {
        for (list, cause) in [
            ("cache=512", "counts bytes, so give at least 32.0 MiB, as in 512M or 512G"),
            ("cache=1,500G", "two ways; write 1500 or 1.500"),
            ("cache=\x1b[2J", "cache=\\u{1b}[2J: expected a size"),
            ("wait=2h", "from 0 to 3600 seconds"),
            ("wait=1:30", "1h30min or 1min30s"),
            ("degraded=maybe", "expected yes or no"),
            ("NOFAIL", "spells it nofail"),
        ] {
            let refusal = parse(&[list.into()]).err().unwrap().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
