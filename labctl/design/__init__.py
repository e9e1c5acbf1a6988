"""Designing a full-scale plant from a pilot: activated-sludge models, and sizing methods."""
