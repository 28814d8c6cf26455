//! Who may do what. Each script must print on tactfs what it prints on ext4.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command};

use rustix::mount::UnmountFlags;
use tactfs_tests::command::{Run, command, shell};
use tactfs_tests::data::MIB;
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::bind_idmapped;

const PRELUDE: &str = r#"umask 022
    as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups sh -c "$1" 2>&1 || echo "refused: $1"; }
    modes() { stat -c '%n %A %U %G' "$@"; }"#;

/// Runs `changes` and then `observation`, which on tactfs is repeated after a remount.
fn assert_like_ext4(changes: &str, observation: &str) {
    let mut pool = Pool::mounted_with("allow_other,suid");
    let (changes, observation) = (format!("{PRELUDE}\n{changes}"), format!("{PRELUDE}\n{observation}"));
    let image = pool.scratch.image("ext4.img", 16 * MIB as u64);
    command("mkfs.ext4").arg("-q").arg(image).succeeds();
    let on_ext4 = |script: &str| {
        // The loop device goes with the mount.
        let script = format!(
            "mkdir -p ext4; mount -o loop ext4.img ext4; trap \"umount --lazy '$PWD/ext4'\" EXIT; cd ext4\n{script}"
        );
        shell(pool.scratch.root(), &script).succeeds()
    };
    let expected = on_ext4(&format!("{changes}\necho ---\n{observation}"));
    let (expected_changes, expected_observation) = expected.split_once("---\n").unwrap();

    assert_eq!(pool.run(&changes), expected_changes);
    assert_eq!(pool.run(&observation), expected_observation);
    pool.remount_with("allow_other,suid");
    assert_eq!(pool.run(&observation), expected_observation);
}

#[test]
fn access_control_lists_grant_deny_and_follow_chmod() {
    assert_like_ext4(
        "for name in granted denied masked removed; do echo $name >$name; done
        chmod 600 granted masked; setfacl -m u:nobody:rw granted masked removed; setfacl -m u:nobody:- denied
        chmod g= masked; setfacl -b removed",
        "modes granted denied masked removed; getfacl granted denied masked removed
        as_nobody 'cat granted'; as_nobody 'cat denied'; as_nobody 'cat masked'; as_nobody ': >>removed'",
    );
}

#[test]
fn default_access_control_lists_are_inherited_in_place_of_the_umask() {
    assert_like_ext4(
        "mkdir top; setfacl -d -m u:nobody:rwx,o::- top; umask 077
        mkdir top/sub; touch top/sub/file; mkfifo top/fifo; ln -s sub top/link; as_nobody 'touch top/sub/theirs'",
        "modes top/* top/sub/*; getfacl top/sub top/fifo top/sub/*",
    );
}

#[test]
fn changes_drop_setuid_and_setgid() {
    assert_like_ext4(
        "for name in written truncated reopened allocated chowned by_root; do echo x >f_$name; chmod 6777 f_$name; done
        echo x >f_locking; chmod 2666 f_locking; chgrp nogroup f_locking
        as_nobody 'echo y >>f_written; truncate -s 1 f_truncated; : >f_reopened; fallocate -l 1M f_allocated'
        as_nobody 'echo y >>f_locking'; chown daemon f_chowned; echo y >>f_by_root
        echo x >f_contained; chmod 6777 f_contained; unshare --map-root-user fallocate -l 1M f_contained
        touch f_acl; chown nobody:daemon f_acl; chmod 2755 f_acl; as_nobody 'setfacl -m u:daemon:r f_acl'",
        "modes f_*",
    );
}

#[test]
fn a_write_drops_file_capabilities() {
    assert_like_ext4(
        "echo x | tee kept written truncated chowned; echo x >>written
        setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= kept written truncated chowned
        echo y >>written; truncate -s 1 truncated; chown nobody chowned",
        "getfattr -d -m security.capability kept written truncated chowned",
    );
}

#[test]
fn setgid_and_sticky_directories_rule_their_entries() {
    assert_like_ext4(
        "mkdir -m 2777 shared; chgrp daemon shared; mkdir -m 1777 sticky; touch sticky/roots
        as_nobody 'mkdir shared/sub; touch shared/file sticky/own; chmod g+s shared/file'
        as_nobody 'rm -f sticky/roots'; as_nobody 'mv sticky/roots sticky/x'; as_nobody 'mv sticky/own sticky/y'",
        "modes shared/* sticky/*",
    );
}

#[test]
fn setgid_without_execute_goes_when_someone_outside_the_group_changes_the_file() {
    assert_like_ext4(
        r#"changes=('echo y >>$f' 'echo y 1<>$f' 'truncate -s 1 $f' 'fallocate -l 64K $f' 'fallocate -p -l 4K $f' 'chgrp nogroup $f')
        for number in "${!changes[@]}"; do for mode in 2666 6666 2676; do
            for who in outsider member root; do
                export f=f_${number}_${mode}_$who
                echo x >$f; chown nobody:daemon $f; chmod $mode $f
                case $who in
                outsider) as_nobody "${changes[number]}" ;;
                member) setpriv --reuid nobody --regid nogroup --groups daemon sh -c "${changes[number]}" ;;
                root) sh -c "${changes[number]}" ;;
                esac
            done
        done; done"#,
        "modes f_*",
    );
}

#[test]
fn only_an_administrator_is_shown_trusted_attributes() {
    assert_like_ext4(
        "touch file; setfattr -n trusted.a -v 1 file; setfattr -n user.b -v 2 file",
        "getfattr -m - file; as_nobody 'getfattr -m - file'; unshare --map-root-user getfattr -m - file",
    );
}

/// A user namespace in which 0 is the machine's 100000, and the mounts made for it.
struct Container(Child, Vec<PathBuf>);

impl Container {
    fn start() -> Self {
        let container = Self(Command::new("unshare").args(["--user", "sleep", "600"]).spawn().unwrap(), Vec::new());
        let own = |name: &str| format!("/proc/{}/{name}", container.0.id());
        eventually("the namespace is made", || fs::read(own("uid_map")).unwrap().is_empty());
        ["uid_map", "gid_map"].into_iter().for_each(|map| fs::write(own(map), "0 100000 65536").unwrap());
        container
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
        self.1.iter().for_each(|place| _ = rustix::mount::unmount(place, UnmountFlags::DETACH));
    }
}

#[test]
fn a_container_works_as_on_ext4_with_an_idmapped_mount_and_without() {
    const IN_CONTAINER: &str = r#"umask 022
        as_user() { setpriv --reuid 1000 --regid 1000 --groups 50 sh -c "$1" 2>&1 || echo "refused: $1"; }
        mkdir -m 2775 shared other; chown 1000:50 shared; chown 1000:60 other; echo x >roots
        for name in member outsider by_root; do echo x >$name; chown 0:60 $name; chmod 2666 $name; done
        chgrp 50 member; setfacl -m u:7:r other; echo y >>by_root
        as_user 'echo x >shared/made; ln -s made shared/link; mkdir shared/sub; setfacl -m u:7:rwx shared/sub'
        as_user 'echo y >>member; echo y >>outsider'; as_user 'echo y >>roots'; as_user 'chown 7 shared/made'
        getfacl -n other shared/sub"#;
    let (pool, mut container) = (Pool::mounted_with("allow_other,suid"), Container::start());
    command("mkfs.ext4").arg("-q").arg(pool.scratch.image("ext4.img", 16 * MIB as u64)).succeeds();
    container.1.push(pool.scratch.path("ext4"));
    shell(pool.scratch.root(), "mkdir ext4; mount -o loop ext4.img ext4").succeeds();
    for is_idmapped in [false, true] {
        let [expected, actual] = [pool.scratch.path("ext4"), pool.root.clone()].map(|root| {
            let (stored, mut seen) = (root.join(is_idmapped.to_string()), root.join(is_idmapped.to_string()));
            fs::create_dir(&stored).unwrap();
            if is_idmapped {
                seen = root.with_extension("mapped");
                fs::create_dir(&seen).unwrap();
                container.1.push(seen.clone());
                bind_idmapped(&stored, &seen, container.0.id()).unwrap();
            } else {
                std::os::unix::fs::chown(&stored, Some(100_000), Some(100_000)).unwrap();
            }
            let mut inside = command("nsenter");
            inside.args(["--user", "--target", &container.0.id().to_string(), "bash", "-ec", IN_CONTAINER]);
            inside.current_dir(seen).succeeds() + &shell(&stored, "stat -c '%n %A %u %g' * shared/*").succeeds()
        });
        assert_eq!(actual, expected, "idmapped: {is_idmapped}");
    }
}
