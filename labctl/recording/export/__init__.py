"""Data out of a recording: rows, files, summaries and pandas frames."""
