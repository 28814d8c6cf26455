//! mount(8), fsck(8) and fstab, on a machine where the package is installed.

use std::os::unix::net::UnixDatagram;

use tactfs_tests::command::Run;
use tactfs_tests::machine::Machine;

/// `sdx` is a spare, and is not plugged in.
fn run(script: &str) {
    run_on(&Machine::with_disks(&["sdb", "sdc", "sdx"]), script);
}

/// The script finds the pool `media`, with UUID `$uuid`, on sdb and sdc.
fn run_on(machine: &Machine, script: &str) {
    let prepare = "
        uuid=$(mkfs -t tactfs -L media --copies 2 disks/sdb disks/sdc | awk '/^Pool/ { print $2 }')
        plug sdb sdc
        mkdir /srv/media
    ";
    machine.script(&[prepare, script].concat()).succeeds();
}

#[test]
fn a_pool_mounts_by_label_by_uuid_or_by_any_one_disk() {
    run(r#"
        for source in tactfs:media "tactfs:${uuid^^}" /dev/sdc tactfs:/dev/sdb disks/sdb; do
            echo "$source /srv/media tactfs defaults,noatime,x-systemd.mount-timeout=5min 0 2" >/etc/fstab
            mount -a
            mount -a
            test "$(findmnt -n -o FSTYPE /srv/media)" = fuse.tactfs
            echo "$source" >>/srv/media/sources
            umount /srv/media
            # The helper has waited for the daemon.
            flock --nonblock disks/sdb true
        done
        tactfs mount "UUID=$uuid" /srv/media
        test "$(wc -l </srv/media/sources)" = 5
        refused 'mounted on "/srv/media"' mount -t tactfs tactfs:media /mnt
        refused 'mounted on "/srv/media"' tactfs mount disks/sdb disks/sdc /mnt
        refused 'no block device belongs to the pool "films"' mount -t tactfs -o wait=0 tactfs:films /mnt
        refused 'twice' tactfs fsck disks/sdb /dev/sdb
    "#);
}

#[test]
fn the_udev_rule_lets_fstab_say_uuid_or_label() {
    run(r#"
        # udev looks for each disk under the kernel's name.
        tell_udev() {
            local name
            name=$(basename "$(readlink "/sys/dev/block/$(stat -c %Hr:%Lr "/dev/$1")")")
            mv "/dev/$1" "/dev/$name"
            udevadm test --action=add "/sys/class/block/$name"
        }
        mkdir -p /run/udev/rules.d
        for rule in /usr/lib/udev/rules.d/*; do
            [[ $rule == *tactfs* ]] || ln -s /dev/null "/run/udev/rules.d/${rule##*/}"
        done
        plug sdx
        tell_udev sdx >said 2>&1
        test ! -e /dev/disk/by-uuid
        says ID_FS_TYPE=tactfs tell_udev sdc
        for source in "UUID=$uuid" LABEL=media; do
            echo "$source /srv/media tactfs defaults 0 2" >/etc/fstab
            mount -a
            mount -a
            test "$(findmnt -n -o FSTYPE /srv/media)" = fuse.tactfs
            umount /srv/media
        done
    "#);
}

#[test]
fn a_late_disk_is_awaited_and_a_missing_one_is_named() {
    run(r#"
        unplug sdb sdc
        mount -t tactfs -o wait=150 tactfs:media /srv/media 2>said &
        eventually grep -q 'waiting up to 150 s' said
        plug sdc
        plug sdb
        wait $!
        echo kept >/srv/media/file
        umount /srv/media

        unplug sdc
        status=0 && mount -t tactfs -o wait=1 tactfs:media /srv/media 2>said || status=$?
        test $status = 32
        says 'found \["/dev/sdb"\]: disk 1 of the pool is missing' cat said
        refused 'does not exist' mount -t tactfs -o wait=0 /dev/sdc /srv/media
        says 'going on without disk 1' mount -t tactfs -o wait=0,degraded tactfs:media /srv/media
        plug sdx
        tactfs disk replace /srv/media 1 /dev/sdx
        umount /srv/media

        # The disk that was replaced comes back, and is left out.
        plug sdc
        mount -t tactfs tactfs:media /srv/media
        says /dev/sdx tactfs status /srv/media
        says kept cat /srv/media/file
    "#);
}

#[test]
fn clones_and_namesakes_are_never_taken_for_the_pool() {
    run(r#"
        mount_it() { mount -t tactfs -o wait=0 "$1" /srv/media; }
        cp --sparse=always disks/sdc disks/sdx
        plug sdx
        refused '"/dev/sdc" and "/dev/sdx" are both disk 1' mount_it tactfs:media
        refused 'disks/sdc" and ".*disks/sdx" are both disk 1' mount_it disks/sdb
        tactfs mount /dev/sdb /dev/sdc /srv/media
        umount /srv/media

        unplug sdc
        before=$(cksum <disks/sdx)
        refused '"/dev/sdx" is an outdated copy' mount_it tactfs:media
        test "$(cksum <disks/sdx)" = "$before"

        # With this signature 8 KiB from its end, it is one side of an md mirror.
        printf '\xfc\x4e\x2b\xa9' | dd of=disks/sdx bs=1K seek=$((128 * 1024 - 8)) conv=notrunc status=none
        refused 'disk 1 of the pool is missing' mount_it tactfs:media

        cp --sparse=always disks/sdc disks/sdx
        mkfs.ext4 -qF -E nodiscard disks/sdx
        refused 'disk 1 of the pool is missing' mount_it tactfs:media
        refused 'not a tactfs disk' mount_it /dev/sdx

        plug sdc
        mkfs.tactfs --force --label media disks/sdx
        refused "2 pools are called \"media\".*tactfs:$uuid" mount_it tactfs:media
        mount_it "tactfs:$uuid"
    "#);
}

#[test]
fn remounting_changes_the_flags_and_mounts_options_are_understood() {
    run(r#"
        mount -t tactfs -f tactfs:media /srv/media
        refused 'no mount option "nonsense"' mount -t tactfs -o nonsense tactfs:media /srv/media
        refused 'from 0 to 3600' mount -t tactfs -o wait=-1 tactfs:media /srv/media
        test -z "$(findmnt /srv/media)"

        mount -t tactfs -snv -o nonsense,allow_other tactfs:media /srv/media
        echo kept >/srv/media/file
        mount -o remount,ro,noexec /srv/media
        says '^ro,nosuid,nodev,noexec' findmnt -n -o OPTIONS /srv/media
        refused 'Read-only' touch /srv/media/file
        says 'does not apply cache=2G' mount -o remount,rw,cache=2G /srv/media
        echo more >>/srv/media/file
        umount /srv/media

        mount -t tactfs -r tactfs:media /srv/media
        refused 'only for reading' mount -o remount,rw /srv/media
        refused 'cannot add allow_other' mount -o remount,allow_other /srv/media
        test "$(xargs </srv/media/file)" = 'kept more'
    "#);
}

#[test]
fn remounting_keeps_the_flags_that_it_does_not_name() {
    run(r#"
        has() { test "$(findmnt -n -o VFS-OPTIONS /srv/media)" = "$1"; }
        tactfs mount -o suid,dev,noexec,nosymfollow tactfs:media /srv/media
        mount -o remount,ro /srv/media; has ro,noexec,noatime,nosymfollow
        mount -o remount,rw,nodev,exec /srv/media; has rw,nodev,noatime,nosymfollow
        mount -o remount,nosuid,symfollow /srv/media; has rw,nosuid,nodev,noatime
        mount -o remount,dev /srv/media; has rw,nosuid,noatime
        echo 'tactfs:media /srv/media tactfs defaults 0 0' >/etc/fstab
        mount -o remount,ro /srv/media; has ro,nosuid,noatime
        mount -o remount,rw /srv/media; has rw,nosuid,noatime

        exec 3</srv/media
        says 'now read-only' umount -r /srv/media
        has ro,nosuid,noatime
    "#);
}

#[test]
fn going_read_only_makes_everything_durable() {
    run(r#"
        tactfs mount --foreground tactfs:media /srv/media &
        eventually tactfs wait /srv/media
        seq 1000000 >/srv/media/file
        mount -o remount,ro /srv/media
        kill -KILL $! && { wait $! || true; }
        mount -t tactfs tactfs:media /srv/media
        seq 1000000 | cmp - /srv/media/file
    "#);
}

#[test]
fn whatever_mount_passes_on_is_taken() {
    run(r#"
        mount -t tactfs -o nousers,noowner,nogroup,iversion,nosymfollow tactfs:media /srv/media
        ln -s . /srv/media/link
        refused 'levels of symbolic links' ls /srv/media/link/
        umount /srv/media
        for name in context fscontext defcontext rootcontext; do
            mount.tactfs -f -o "$name=\"system_u:object_r:container_file_t:s0:c1,c2\",ro" tactfs:media /srv/media
            refused 'has no label' mount.tactfs -f -o "$name=" tactfs:media /srv/media
        done

        unshare --mount --propagation private sh -c 'touch apart; exec sleep infinity' &
        eventually test -e apart
        mount -N $! -t tactfs tactfs:media /srv/media
        test -z "$(findmnt /srv/media)"
        mount -N $! -t tactfs -o remount,ro tactfs:media /srv/media
        says ^ro findmnt -N $! -n -o OPTIONS /srv/media
        umount -N $! /srv/media
        test -z "$(findmnt -N $! /srv/media)"
        flock --nonblock disks/sdb true
        refused 'cannot enter the mount namespace' mount.tactfs -N /dev/null tactfs:media /srv/media
    "#);
}

#[test]
fn a_mount_without_a_subtype_is_still_found() {
    run(r#"
        mount -t tactfs -o nosubtype,fsname=films tactfs:media /srv/media
        test "$(findmnt -rn -o FSTYPE,SOURCE /srv/media)" = 'fuse films'
        echo kept >/srv/media/file
        says "$uuid" tactfs status /srv/media
        tactfs inspect /srv/media/file
        refused 'mounted on "/srv/media"' tactfs fsck tactfs:media
        tactfs umount /srv/media

        tactfs mount --foreground -o nosubtype,fsname=films tactfs:media /srv/media &
        eventually tactfs wait /srv/media
        says kept cat /srv/media/file
        kill -KILL $! && { wait $! || true; }
        tactfs umount /srv/media
        test -z "$(findmnt /srv/media)"
    "#);
}

#[test]
fn fsck_checks_at_boot_only_when_forced() {
    run(r#"
        exits() { local status=0; "${@:2}" || status=$?; test $status = "$1"; }
        echo 'tactfs:media /srv/media tactfs defaults 0 2' >/etc/fstab
        says '0 problems' fsck -n /srv/media
        dd if=/dev/urandom of=disks/sdc bs=4K count=1 conv=notrunc status=none
        says 'no check at boot' fsck -A -a -C0
        says 'no check at boot' fsck.tactfs -p -C 3 /dev/absent
        exits 4 fsck -A -a -f
        exits 4 fsck -t tactfs -n /dev/sdb
        exits 1 fsck -t tactfs -y /dev/sdb
        exits 0 fsck.tactfs /dev/sdb /dev/sdc
        exits 8 fsck.tactfs tactfs:films
        exits 16 fsck.tactfs -y -n /dev/sdb
    "#);
}

#[test]
fn the_line_that_mkfs_gives_for_fstab_suits_mount_and_systemd() {
    let script = r#"
        mkdir 'my disks' units /srv/media
        tactfs mkfs --size 64M 'my disks'/{a,b}.img | tail -n 1 >/etc/fstab
        mount -a
        says 'my disks/b.img' tactfs status /srv/media
        umount /srv/media

        plug sdb
        tactfs mkfs /dev/sdb | tail -n 1 >/etc/fstab
        refused '`mount /srv/media` mounts the pool' tactfs status /srv/media
        mount -a
        says /dev/sdb tactfs status /srv/media
        /usr/lib/systemd/system-generators/systemd-fstab-generator "$PWD"/{units,units,units}
        says '^What=tactfs:[-0-9a-f]{36}$' cat units/srv-media.mount
        test -L units/local-fs.target.wants/srv-media.mount
        # It must not wait for a device that udev will never announce.
        test -z "$(grep -E 'dev-|/dev/' units/srv-media.mount)"
    "#;
    Machine::with_disks(&["sdb"]).script(script).succeeds();
}

#[test]
fn a_daemon_reports_to_syslog_or_to_its_service_manager() {
    let machine = Machine::with_disks(&["sdb", "sdc"]);
    let [log, manager] = ["log", "notify"].map(|name| UnixDatagram::bind(machine.scratch.path(name)).unwrap());
    let script = r#"
        unplug sdc
        mount -t tactfs -o degraded,wait=0 tactfs:media /srv/media
        umount /srv/media

        : >journal
        JOURNAL_STREAM=$(stat -c %d:%i journal) NOTIFY_SOCKET=$PWD/notify \
            tactfs mount --foreground -o degraded /dev/sdb /srv/media 2>journal &
        eventually grep -q "^<6>pool $uuid is mounted" journal
        mount --bind /srv/media /mnt
        exec 3>/mnt/open
        echo kept >&3
        kill $! && wait $!
        test -z "$(findmnt -t fuse.tactfs)"
        says "^<6>pool $uuid is unmounted" cat journal
        tactfs fsck --salvage salvaged /dev/sdb
        says kept cat salvaged/open
    "#;
    run_on(&machine, script);
    let [logged, notified] = [log, manager].map(|socket| {
        socket.set_nonblocking(true).unwrap();
        let mut buffer = [0; 1024];
        let next = || socket.recv(&mut buffer).ok().map(|len| String::from_utf8_lossy(&buffer[..len]).into_owned());
        std::iter::from_fn(next).collect::<Vec<_>>()
    });
    let has = |priority, text| logged.iter().any(|line| line.starts_with(priority) && line.contains(text));
    assert!(has("<28>tactfs[", "only 1 of its 2 disks") && has("<30>tactfs[", "is mounted"), "{logged:?}");
    assert_eq!(notified, ["READY=1\n"]);
}
