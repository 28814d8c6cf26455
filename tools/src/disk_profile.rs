//! The disks that can be modelled and simulated.
