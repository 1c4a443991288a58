"""Paths to blocks and back: manifest, sealing, safe storage and resume."""
