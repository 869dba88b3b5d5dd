"""Array type aliases. Their names say what they hold; NumPy's stubs cannot follow dtypes well."""

from typing import Any

from numpy.typing import NDArray

FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]
