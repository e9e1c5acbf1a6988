"""Results of manual laboratory tests: specific resistance to filtration (SRF)."""
