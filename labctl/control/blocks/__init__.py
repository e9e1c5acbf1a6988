"""The control and measuring jobs that a rig file can wire up."""
