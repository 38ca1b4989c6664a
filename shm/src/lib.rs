//! Shared segments, huge pages, topology and placement for ljcoord.
