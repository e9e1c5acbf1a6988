"""Runs the scan against hardware, a clock and a recording, and takes commands."""
