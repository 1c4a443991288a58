"""Holding the packets of a generation, and repairing the damaged ones."""
