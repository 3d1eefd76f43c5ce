"""The aggregates that cross between a site and the center, and their Parquet form."""
