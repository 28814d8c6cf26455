//! How much a daemon logs, and with which priorities.

use std::os::unix::net::UnixDatagram;

use tactfs_tests::command::Run;
use tactfs_tests::machine::Machine;

const PRELUDE: &str = r#"
    unset RUST_LOG
    plug sdb
    tactfs mkfs /dev/sdb >/dev/null
    mkdir /srv/media
"#;

#[test]
fn the_option_overrides_the_variable_and_the_journal_gets_priorities() {
    let script = r#"
        serve() {
            : >journal
            JOURNAL_STREAM=$(stat -c %d:%i journal) tactfs mount --foreground -o "$1" /dev/sdb /srv/media 2>journal &
            eventually tactfs status /srv/media >/dev/null
            echo kept >/srv/media/file
            kill $! && wait $!
        }
        serve ''
        test "$(grep -c '^<6>pool .* is .*mounted' journal)" = 2
        test -z "$(grep -E '^<7>|Mounting /srv' journal)"

        RUST_LOG=debug serve ''
        says '^<7>opening .*/dev/sdb' cat journal
        test -z "$(grep 'FUSE(' journal)"

        RUST_LOG=debug serve log=warn
        test -z "$(grep -v '^<[34]>' journal)"

        RUST_LOG=error serve log=trace
        says '^<7>.*FUSE\(.*WRITE' cat journal
        test -z "$(grep -v '^<[3-7]>' journal)"

        RUST_LOG=loud serve ''
        says 'ignoring RUST_LOG: "loud" is not a level' cat journal
        says '^<6>pool .* is mounted' cat journal

        for option in log=loud log= log log=7; do
            refused 'is not a level; use off, error, warn' tactfs mount -o $option /dev/sdb /srv/media
        done
    "#;
    Machine::with_disks(&["sdb"]).script(&[PRELUDE, script].concat()).succeeds();
}

#[test]
fn a_detached_daemon_takes_its_level_to_syslog() {
    for mount in ["mount -t tactfs -o log=debug", "RUST_LOG=debug tactfs mount"] {
        let machine = Machine::with_disks(&["sdb"]);
        let log = UnixDatagram::bind(machine.scratch.path("log")).unwrap();
        machine.script(&format!("{PRELUDE}{mount} /dev/sdb /srv/media; umount /srv/media")).succeeds();
        log.set_nonblocking(true).unwrap();
        let mut buffer = [0; 1024];
        let next = || log.recv(&mut buffer).ok().map(|len| String::from_utf8_lossy(&buffer[..len]).into_owned());
        let lines: Vec<String> = std::iter::from_fn(next).collect();
        assert!(lines.iter().any(|line| line.starts_with("<31>tactfs[") && line.contains("opening")), "{lines:?}");
    }
}
