"""The SQLite file that holds everything a run saw and did."""
