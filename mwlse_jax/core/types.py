"""Names for the arrays and the user's values that signatures take.

T counts rows, d series, n components of the mean (d, except for categorical data), m parameters and
k covariates.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Cells: TypeAlias = Annotated[Array, "(T, n)"]
Theta: TypeAlias = Annotated[Array, "(m,)"]
Scalar: TypeAlias = Annotated[Array, "()"]
# For the fields of records that cross into compiled code: NumPy at the edge, JAX inside.
Numeric: TypeAlias = Array | np.ndarray
Pytree: TypeAlias = Any  # JAX has no type for one

# An array, nested lists, a dict of columns, or a pandas, polars or Arrow table or column.
TableLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
# One series, by name or position, or several.
SeriesChoice: TypeAlias = Hashable | Sequence[Hashable]
Size: TypeAlias = Any  # an exposure or a number of trials: 1.0, or an array of JAX or NumPy
