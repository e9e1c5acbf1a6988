"""The version of labctl."""

VERSION = "0.2.0"
