"""The one way in which loops are compiled.

Importing this module imports Numba, so import modules of kernels inside the function that
needs them.
"""

from collections.abc import Callable
from typing import Any, cast

import numba


def kernel[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """Compile without the GIL, cached on disk where some folder can be written.

    Division by zero gives infinity or NaN, as in NumPy. ``options`` go to Numba.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, numba.njit(function, **options))
