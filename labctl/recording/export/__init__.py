"""Exporting a recording: rows, CSV, xlsx and Parquet files, summaries and pandas frames."""
