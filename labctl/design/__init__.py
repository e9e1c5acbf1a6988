"""From a pilot to a plant: activated-sludge models, and sizing methods."""
