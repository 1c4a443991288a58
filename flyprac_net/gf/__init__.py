"""GF(2^8) rows and CRC batches: C kernels and a numpy fallback behind one interface."""

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
