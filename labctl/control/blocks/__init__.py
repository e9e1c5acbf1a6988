"""The blocks that a rig file can wire up: each does one control or measuring job."""
