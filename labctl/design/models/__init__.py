"""Activated-sludge models, and the steady states of plants built from them."""
