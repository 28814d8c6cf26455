//! The Debian package, and the guide that starts from it.

use std::fs;

use tactfs_tests::clips;
use tactfs_tests::command::{Run, command};
use tactfs_tests::machine::{Machine, package};

#[test]
fn the_package_has_its_dependencies_manuals_and_service() {
    let depends = command("dpkg-deb").arg("--field").arg(package()).arg("Depends").succeeds();
    assert!(depends.contains("libc6 (>= ") && depends.contains("fuse3"), "{depends}");
    let script = r#"
        (cd machine/package && dpkg-deb --info "$package" md5sums | md5sum --check --quiet)
        commands=$(tactfs --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]\+\) .*/tactfs-\1/p' | grep -vx tactfs-help)
        for name in $commands tactfs-disk-replace $(ls machine/package/usr/{bin,sbin} | grep -v /); do
            says '^\.SH EXAMPLES' zcat "/usr/share/man/man8/$name.8.gz"
        done
        says 'mount -t tactfs' man 8 mount.tactfs

        source /usr/share/bash-completion/completions/tactfs
        COMP_WORDS=(tactfs m) COMP_CWORD=1
        _tactfs tactfs m tactfs
        test "$(printf '%s\n' "${COMPREPLY[@]}" | grep -E 'mkfs|mount|manuals' | xargs)" = 'mkfs mount'
        grep -q -- --metadata /usr/share/zsh/vendor-completions/_tactfs
        grep -q -- 'l metadata' /usr/share/fish/vendor_completions.d/tactfs.fish

        systemd-analyze verify tactfs-metrics@srv-media.service 2>complaints
        test -z "$(grep tactfs complaints)"
        test -s /usr/share/doc/tactfs/docs/guide.md
    "#;
    Machine::with_disks(&[]).script(script).env("package", package()).succeeds();
}

#[test]
fn the_guide_works_as_written_once_the_package_is_installed() {
    let (_, guide) = include_str!("../../../docs/guide.md").split_once("\n## Make a pool").unwrap();
    let mut blocks: Vec<_> = guide.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect();
    // The last is for a boot at which a disk has gone.
    blocks.insert(blocks.len() - 1, "umount /srv/media && unplug sdb\n");
    let machine = Machine::with_disks(&["sdb", "sdc", "sdd", "sde", "nvme0n1"]);
    fs::copy(clips::master(), machine.scratch.path("film")).unwrap();
    let before = "
        plug sdb sdc sdd sde nvme0n1
        mkdir -p /srv/old/films /etc/cron.d && cp film /srv/old/films
        # No systemd runs here.
        systemctl() { :; }
        # Nor do these disks spin.
        hdparm() { :; }
        mount -t tmpfs none /var/cache
    ";
    let after = "
        cmp film /srv/media/films/film
        says 'Mbit/s' tactfs inspect /srv/media/films/film
        says '/dev/sdd' tactfs status /srv/media
    ";
    machine.script(&[before, &blocks.concat(), after].concat()).succeeds();
}
