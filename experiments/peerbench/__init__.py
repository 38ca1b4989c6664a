"""ljcoord against DuckDB, Polars and DataFusion, on the same keys and cores."""
