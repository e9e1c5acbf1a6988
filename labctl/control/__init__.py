"""The scan: deterministic control with no I/O, no clock and no randomness."""
