"""The vessel and its probe: kLa with the air on and off, and the response to a step."""
