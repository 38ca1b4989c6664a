//! Parquet, Arrow and CSV tables in and out of ljcoord.
