"""Device I/O: wiring signals to drivers, polling, time limits, reconnection and safe values."""
