"""Recipes: tests and cleans that run themselves, step by step, as one block of the scan."""
