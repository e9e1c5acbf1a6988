"""The daemon as a process: starting its parts, signals, logging, systemd and notifications."""
