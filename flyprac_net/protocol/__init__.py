"""Sender, relay and receiver as state machines that do no I/O."""
