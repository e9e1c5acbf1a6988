"""Data in and out of recordings: import, export, summaries and pandas frames."""
