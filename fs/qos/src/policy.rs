//! Which request a disk serves next.
