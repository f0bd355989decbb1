"""Data frames from arrays. pandas is imported only when one is asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def data_frame(**columns: Any) -> "pd.DataFrame":
    """A frame of the columns that are not None."""
    import pandas as pd

    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})


def tidy_frame(**columns: Any) -> "pd.DataFrame":
    """A frame with a row for each element of the columns, once they are broadcast together."""
    present = {name: values for name, values in columns.items() if values is not None}
    flat = (values.ravel() for values in np.broadcast_arrays(*present.values()))
    return data_frame(**dict(zip(present, flat, strict=True)))
