"""OECD 209, the standard test of respiration inhibition: its vessels, its validity and its result."""
