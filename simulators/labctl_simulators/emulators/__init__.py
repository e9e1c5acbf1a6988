"""Emulators of the instruments that the shipped drivers talk to."""
