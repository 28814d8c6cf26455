//! Mounting as fstab and systemd do.
