"""Results of a membrane: its fouling, and its critical flux."""
