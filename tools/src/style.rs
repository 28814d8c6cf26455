//! Colour, where it is wanted.
