"""To and from pandas. Reading a DataFrame needs no import of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controller.errors import InputError
from controller.workbench.records.columns import Column, Columns
from controller.workbench.simulation.results import columns_of
from controller.workbench.simulation.trials import Comparison
from steadyloop._libraries import extra
from steadyloop._values import wrong_type


def frame_of(comparison: Comparison, *, labelled: bool) -> Any:
    pandas = extra("pandas", "to_frame")
    names, columns = zip(*columns_of(comparison, labelled=labelled), strict=True)
    return pandas.DataFrame(dict(enumerate(columns))).set_axis(list(names), axis="columns")


def columns_in(data: Any, has_time_unit: bool) -> Columns:
    if not (isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "index"))):
        raise wrong_type("data", "a path, a pandas DataFrame or a dictionary of arrays", data)
    columns = [column_of(label, values) for label, values in data.items()]
    index = _shared_index(data) if isinstance(data, Mapping) else data.index
    if index is None:
        return Columns(columns)
    # The index that pandas gives by default says nothing of time.
    counts_rows = index.name is None and getattr(index, "step", None) == 1 and not has_time_unit
    if counts_rows or index.nlevels > 1:
        return Columns(columns)
    return Columns(columns, column_of("index" if index.name is None else index.name, index))


def _shared_index(data: Mapping[Any, Any]) -> Any:
    """That of any pandas Series among the arrays. Rows pair up by place, so all must agree."""
    indexes = [values.index for values in data.values() if hasattr(values, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("data: its Series have different indexes; give pandas.DataFrame(data)")
    return indexes[0] if indexes else None


def name_of(label: object) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def column_of(label: object, values: Any) -> Column:
    name, array = name_of(label), getattr(values, "array", None)
    if hasattr(array, "to_timestamp"):  # periods, such as minutes, go by their starts
        values = array = values.array.to_timestamp()
    if array is not None and getattr(array, "tz", None):
        return Column(name, np.asarray(array.tz_convert(None)), is_utc=True)
    try:
        return Column(name, _filled(values) if np.ma.is_masked(values) else np.asarray(values))
    except ValueError:
        raise InputError(f"data: column {name!r} must have one value for each row") from None


def _filled(masked: Any) -> Any:
    return np.where(masked.mask, None, masked.data)
