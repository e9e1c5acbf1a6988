"""Simulated plants, and emulators that serve them over real protocols."""
