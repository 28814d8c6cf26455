//! Planning for a mounted pool.
