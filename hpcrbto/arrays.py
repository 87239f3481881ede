"""Names for the array types in signatures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

Samples = Mapping[str, Array]
"""Physical values by variable name: (samples,), or (samples, copies) for a variable with `per`."""
