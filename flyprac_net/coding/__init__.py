"""Random linear network coding: coefficients from seeds, elimination, encoding and recoding."""
