//! The options after `-o`.

use anyhow::{Result, anyhow, bail, ensure};
use fuser::MountOption;
use tactfs_fs::Options;
use tactfs_fs::mount::MountOptions;
use tactfs_layout::assembly::Absence;

use crate::text;

/// Each pair is a choice, and the last word on it wins.
const FLAGS: [[(&str, MountOption); 2]; 5] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// For mount(8) itself, always so, or about access times, which reading never changes.
const IGNORED: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment default_permissions \
                       atime noatime relatime norelatime strictatime diratime nodiratime lazytime nolazytime";

pub fn parse(lists: &[String]) -> Result<(Options, MountOptions, Absence)> {
    let mut absence = Absence::Refuse;
    let (mut engine, mut mount) = (Options::default(), MountOptions::default());
    for option in lists.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|option| !option.is_empty()) {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let flag = FLAGS.iter().find_map(|pair| Some((pair, pair.iter().find(|(word, _)| *word == option)?)));
        match (name, flag) {
            (_, Some((pair, (_, flag)))) => {
                mount.flags.retain(|earlier| pair.iter().all(|(_, choice)| choice != earlier));
                mount.flags.push(flag.clone());
            }
            _ if option == "allow_other" => mount.allow_other = true,
            _ if option == "degraded" => absence = Absence::Tolerate,
            ("fsname", _) if !value.is_empty() => mount.name = Some(value.into()),
            ("cache", _) => {
                engine.cache_bytes = text::parse_size(value).map_err(|cause| anyhow!("cache: {cause}"))?;
                let least = Options::MIN_CACHE_BYTES;
                ensure!(engine.cache_bytes >= least, "cache={value} is too small; give at least {}", text::size(least));
            }
            ("policy", _) => ensure!(value == "tact", "there is no policy {value:?}; use policy=tact"),
            _ if name.starts_with("x-") || IGNORED.split_whitespace().any(|word| word == name) => {}
            _ => bail!("there is no mount option {option:?}; see `tactfs mount --help`"),
        }
    }
    engine.read_only = mount.flags.contains(&MountOption::RO);
    mount.flags.push(MountOption::NoAtime);
    Ok((engine, mount, absence))
}
