"""Results worked out from a recording or a table."""
