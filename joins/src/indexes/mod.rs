//! The indexed joins of the paper. Their structures are kernels, and their plan is in `indexed`.

pub mod hash;
pub mod rmi;
pub mod spline;
pub mod trees;
