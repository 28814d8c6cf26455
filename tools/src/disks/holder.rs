//! The mark that tells who has a pool mounted.

use std::time::SystemTime;

use anyhow::{Result, bail};
use tactfs_layout::assembly::Assembly;
use tactfs_layout::superblock::Holder;

fn kernel_value(name: &str) -> String {
    let bytes = std::fs::read(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
    String::from_utf8_lossy(bytes.trim_ascii()).into()
}

/// Refuses a pool that another host has mounted without a lease, and may still have.
pub fn refuse_unknown(assembly: &Assembly) -> Result<()> {
    match assembly.pool.holder.as_ref().zip(assembly.lease.as_ref()) {
        Some((holder, lease)) if lease.is_blind_to(holder) => bail!(
            "the pool was mounted by {holder}, which has not unmounted it and gives no sign of life or death; unmount it \
             there, or if you are sure that it has stopped, mount with -o takeover"
        ),
        _ => Ok(()),
    }
}

/// What cannot be found out is left empty.
pub fn this_process() -> Holder {
    Holder {
        host: kernel_value("hostname"),
        boot: kernel_value("random/boot_id").parse().unwrap_or_default(),
        process: std::process::id(),
        since_s: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()),
    }
}
