"""The instruments' ends of the shipped drivers' protocols."""
