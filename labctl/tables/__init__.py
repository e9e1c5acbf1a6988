"""Reading other loggers' CSV, text and Excel tables, and importing them as recordings."""
