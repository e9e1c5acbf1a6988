"""Fitting sludge, vessel and probe together to the response to one dose, to tell its phases apart."""
