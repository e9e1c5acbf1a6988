"""Stand-ins for the world: what plants and emulators are, and the hardware and servers made of them."""
