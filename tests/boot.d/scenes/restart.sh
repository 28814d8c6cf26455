# shellcheck shell=bash
# A killed daemon is started again over its dead mount, by systemd and by hand.

first_boot() {
    tactfs mkfs --size 64M /root/restart.img >/dev/null
    mkdir /srv/restart
    systemd-run --quiet --unit restart --service-type notify --property Restart=on-failure --property StartLimitIntervalSec=0 \
        tactfs mount --foreground /root/restart.img /srv/restart
    exec 3>/srv/restart/open
    echo kept >&3
    sync

    # The kill finds `sync` waiting for the daemon. Both must end.
    local daemon
    daemon=$(systemctl show --value --property MainPID restart)
    kill -STOP "$daemon"
    sync &
    sleep 2
    kill -0 $!
    kill -KILL "$daemon"
    within 30 is_gone "/proc/$daemon"
    wait $!
    within 30 grep -qs kept /srv/restart/open
    test "$(findmnt --noheadings /srv/restart | wc -l)" = 1

    # And wherever else in a sync the kill may come.
    while true; do sync; done &
    for _ in 1 2 3 4; do
        daemon=$(systemctl show --value --property MainPID restart)
        kill -KILL "$daemon"
        within 30 is_gone "/proc/$daemon"
        within 30 systemctl --quiet is-active restart
    done
    kill $!

    # At the end of a shutdown, SIGTERM finds the daemon stopped, and any of its threads may take it.
    daemon=$(systemctl show --value --property MainPID restart)
    kill -STOP "$daemon"
    within 30 grep -q '^State:.T' "/proc/$daemon/status"
    kill -TERM "$daemon"
    kill -CONT "$daemon"
    within 30 is_gone "/proc/$daemon"

    exec 3</srv/media/40000.mp3
    daemon=$(pgrep --full 'tactfs mount .* /srv/media')
    kill -KILL "$daemon"
    within 30 is_gone "/proc/$daemon"
    mount /srv/media
    cmp /host/films/40000.mp3 /srv/media/40000.mp3
    kernel_is_untroubled
}
