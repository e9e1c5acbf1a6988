"""Fitting ASM1 or ASM3 to a whole respirometric test."""
