"""Bytes to packets and back. No other package knows an offset."""
