"""Simulated plants: the physics of a respirometer line and of two membrane bioreactors."""
