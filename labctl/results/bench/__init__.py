"""Results of tests that are done by hand at the bench."""
