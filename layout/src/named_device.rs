//! A disk as the user has given it.

use std::path::PathBuf;
use std::sync::Arc;

use crate::device::Device;

/// An open device, and the name by which the user knows it.
#[derive(Clone)]
pub struct NamedDevice {
    pub path: PathBuf,
    pub device: Arc<dyn Device>,
}
