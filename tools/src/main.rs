//! A FUSE filesystem that pools disks for glitch-free video and audio.
fn main() {}
