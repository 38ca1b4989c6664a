//! This crate is internal to `ljcoord` and has no stable interface of its own.
#![forbid(unsafe_code)]
