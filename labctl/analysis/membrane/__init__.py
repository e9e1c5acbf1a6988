"""Fouling of a membrane: the figures of each filtration run, their trend, and the flux-step test."""
