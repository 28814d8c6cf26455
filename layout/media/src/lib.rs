//! Container scanners: bytes in, time map out.
