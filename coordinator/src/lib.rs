//! In-memory joins for NUMA machines, learned and classical.
