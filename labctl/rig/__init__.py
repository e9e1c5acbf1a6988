"""Rig files: from TOML text to a checked description of one rig."""
