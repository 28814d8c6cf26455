//! Samba and nginx over a mount.
