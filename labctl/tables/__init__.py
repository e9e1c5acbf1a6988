"""One reader for logs and tables as people really have them."""
