"""Recordings: writing and reading the SQLite file of a rig's samples, events, commands and saved states."""
