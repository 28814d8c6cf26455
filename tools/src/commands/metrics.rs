//! `tactfs metrics`. It is a process of its own, so that no request from a network ever reaches the daemon.

mod exposition;
mod server;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;

use crate::commands::status::reading::Reading;
use crate::daemon;

const EXAMPLES: &str = "\
Examples:
  tactfs metrics /srv/media
  tactfs metrics /srv/media --listen 9633";

/// Print a mounted pool's metrics for Prometheus, or serve them.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Serve them at /metrics until ended. Only this machine can connect, unless an address such as 0.0.0.0 is given
    #[arg(long, value_name = "[ADDRESS:]PORT", value_parser = parse_address)]
    listen: Option<SocketAddr>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "give a port up to 65535, or an IP address and a port, as in 9633, 0.0.0.0:9633 or [::1]:9633")
}

pub fn run(Arguments { directory, listen }: &Arguments) -> Result<()> {
    let directory = daemon::mount_of(directory)?.0.directory;
    let reading = Reading::take(&directory)?;
    match listen {
        Some(address) => server::run(*address, directory),
        None => Ok(io::stdout().write_all(exposition::encode(&directory, Some(reading))?.as_bytes())?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_explicit_address_leaves_loopback() {
        for (text, address) in [("80", "127.0.0.1:80"), ("localhost:80", "127.0.0.1:80"), ("[::]:80", "[::]:80")] {
            assert_eq!(parse_address(text).unwrap().to_string(), address);
        }
        for text in ["", ":80", "65536", "-1", "0.0.0.0", "example:80"] {
            assert!(parse_address(text).is_err(), "{text}");
        }
    }
}
