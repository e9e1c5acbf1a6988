"""The report of a recording, as one HTML file for a lab notebook."""
