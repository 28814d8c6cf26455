//! The response time of small requests beside streams.
