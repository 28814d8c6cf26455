//! How much a stream reads at a time.
