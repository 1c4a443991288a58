"""The product's state machines on a virtual clock, and the paper's experiments."""
