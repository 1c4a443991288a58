"""Error, loss, delay and rate models, shared by the shim, the lab and the tests."""
