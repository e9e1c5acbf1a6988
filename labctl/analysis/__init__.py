"""Pure calculations on arrays of readings. The scan and the analyze commands call the same functions."""
