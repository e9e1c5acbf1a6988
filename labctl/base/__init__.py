"""What every other layer shares: signals, units, errors, settings files and atomic writes."""
