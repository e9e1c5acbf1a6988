"""labctl runs a pilot membrane bioreactor and an activated-sludge respirometer."""
