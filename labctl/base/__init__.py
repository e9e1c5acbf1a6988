"""The vocabulary that every other layer shares: signals, units, errors and settings files."""
