//! The worker process of ljcoord: stage execution and shuffles.
