"""The readers of data sets: Parquet, CSV, SAS and Excel files, as people save them."""
