"""The base classes of simulated plants and device emulators, and the hardware and servers made of them."""
