# shellcheck shell=bash
# Recorders finish their files at a reboot, on pools mounted by fstab, from a login and by a service.

# The last is in fstab, but its recorder does not say that it needs it, so systemd finds it busy.
pools=(media login service loose)

before_reboot() {
    local pool
    for pool in login service loose; do
        tactfs mkfs --size 128M "/root/$pool.img" >/dev/null
        mkdir "/srv/$pool"
    done
    mount -t tactfs /root/login.img /srv/login
    grep -q '/system.slice/tactfs-.*scope' "/proc/$(pgrep --full 'tactfs mount .* /srv/login')/cgroup"
    echo 'tactfs:/root/loose.img  /srv/loose  tactfs  nofail  0  0' >>/etc/fstab
    cat >/run/systemd/system/pool.service <<END
[Service]
Type=notify
ExecStart=/usr/bin/tactfs mount --foreground /root/service.img /srv/service
END
    cat >/run/systemd/system/recorder@.service <<END
[Unit]
RequiresMountsFor=/srv/%i
[Service]
KillMode=mixed
ExecStart=/bin/bash -c 'source /root/reboot.sh; record %i'
END
    sed /RequiresMountsFor/d /run/systemd/system/recorder@.service >/run/systemd/system/recorder@loose.service
    cp /host/scenes/reboot.sh /root
    systemctl daemon-reload
    systemctl start pool srv-loose.mount
    for pool in "${pools[@]}"; do systemctl start "recorder@$pool"; done
    for pool in "${pools[@]}"; do within 30 test -s "/srv/$pool/recording"; done
}

# Once told to stop, it goes on for a while, closes its file, and then writes another. It never syncs.
record() {
    local line=0 last=1000000
    trap 'last=$((line + 8))' TERM
    while ((line < last)); do
        echo $((++line))
        sleep 0.5
    done >"/srv/$1/recording"
    sleep 1
    echo "$line" >"/srv/$1/index"
}

after_reboot() {
    local pool
    await_the_pool
    systemctl start srv-loose.mount
    for pool in login service; do mount -t tactfs "/root/$pool.img" "/srv/$pool"; done
    for pool in "${pools[@]}"; do
        seq "$(cat "/srv/$pool/index")" | cmp - "/srv/$pool/recording"
    done
    # The daemons ended by themselves, the last after the journal, and held nothing up.
    test "$(journalctl --boot -1 --identifier tactfs | grep -c 'is unmounted, with everything written')" -ge 3
    if journalctl --boot -1 _PID=1 | grep -E 'timed out|Killing process|Failed unmounting.*/srv/(media|login|service)'; then return 1; fi
    kernel_is_untroubled
}
