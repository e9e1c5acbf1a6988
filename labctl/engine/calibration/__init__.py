"""Calibrating probes, pumps and dosing valves, beside the scan of a running rig."""
