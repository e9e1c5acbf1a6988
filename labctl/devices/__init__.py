"""The edge between the scan and the hardware, real or simulated."""
