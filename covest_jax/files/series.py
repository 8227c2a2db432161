"""One series out of a table, and estimates back into one."""

import collections
import re
import sys
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from covest_jax.core.access import PathLike, atomically
from covest_jax.files import cells
from covest_jax.files.cells import Column
from covest_jax.files.tables import read_table

_TIME_NAMES = {"t", "time", "times", "date", "datetime", "timestamp", "year", "day", "jd", "mjd"}
_VALUE_NAMES = {"value", "values", "y"}


class Series(NamedTuple):
    """Samples in order of time. Times are floats or `datetime64`; missing values are NaN."""

    times: Shaped[np.ndarray, " N"]
    values: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"] | None
    time_name: str
    value_name: str
    in_utc: bool


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _kind(column: Column) -> str:
    filled = column.cells[~column.blank]
    kinds = collections.Counter(filled.iloc[:: len(filled) // 100 + 1].map(cells.kind_of))
    return kinds.most_common(1)[0][0] if kinds else "missing"


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns)


def _named(columns: list[Column], name: str) -> Column:
    matches = [c for c in columns if c.name == name]
    matches = matches or [c for c in columns if _key(c.name) == _key(name)]
    if len(matches) > 1:
        raise ValueError(f"Several columns are named {name!r}. Give its position, from 1.")
    if not matches and name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    if not matches:
        raise ValueError(f"There is no column {name!r}. The columns are {_listed(columns)}.")
    return matches[0]


def _without(columns: list[Column], *taken: Column | None) -> list[Column]:
    return [column for column in columns if not any(column is other for other in taken)]


def _guess_time(candidates: list[Column], value_known: bool) -> Column | None:
    dated = [column for column in candidates if _kind(column) == "date"]
    named = [c for c in candidates if re.split(r"[^a-z]", _key(c.name))[0] in _TIME_NAMES]
    if len(dated or named) == 1 and len(candidates) > (not value_known):
        return (dated or named)[0]
    spare = len(candidates) - (not value_known)
    if spare <= 1 and not dated:
        return candidates[0] if spare == 1 else None
    raise ValueError(
        f"Cannot tell which column holds the times: {_listed(dated or named or candidates)}. "
        "Name it with --time, or pass --time none to count the rows."
    )


def _guess_value(candidates: list[Column]) -> Column:
    numeric = [column for column in candidates if _kind(column) == "number"]
    named = [column for column in numeric if _key(column.name) in _VALUE_NAMES]
    if len(named or numeric) == 1:
        return (named or numeric)[0]
    if not numeric:
        raise ValueError("No column holds numbers to use as values. Name one with --value.")
    raise ValueError(
        f"Several columns could be the values: {_listed(numeric)}. Name one with --value."
    )


def _with_clock(time: Column, columns: list[Column]) -> Column:
    """Join a column of dates with the one column of times of day, if there is one."""
    clocks = [c for c in columns if c.cells.str.fullmatch(r"\d{1,2}:\d\d[\d:.]*( ?[AP]M)?").all()]
    if len(clocks) != 1 or time.cells.str.contains(":").any():
        return time
    return Column(time.name, time.cells + " " + clocks[0].cells)


def _numbers(column: Column, decimal: str, codes: Sequence[str]) -> np.ndarray:
    coded = column.cells.map(str.lower).isin([code.lower() for code in codes])
    values = cells.as_numbers(Column(column.name, column.cells.mask(coded, "")), decimal)
    numeric = pd.to_numeric([code.replace(",", ".") for code in codes], errors="coerce")
    return np.where(np.isin(values, numeric), np.nan, values)


def read_series(
    path: PathLike,
    *,
    time: str | None = None,
    value: str | None = None,
    error: str | None = None,
    missing: Sequence[str] = (),
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Series:
    """Read a series. Columns are named by header or position, and guessed if that is safe."""
    columns, delimiter = read_table(path, encoding)
    counted = time is not None and time.lower() == "none"
    times, values, errors = (
        None if name is None else _named(columns, name)
        for name in (None if counted else time, value, error)
    )
    spare = [c for c in _without(columns, times, values, errors) if _kind(c) in ("number", "date")]
    if len(spare) > (times is None) + (values is None):
        spare = [column for column in spare if column.name]  # a saved index has no name
    if times is None and not counted:
        times = _guess_time(spare, values is not None)
    values = values or _guess_value(_without(spare, times))
    dated = times is not None and (_kind(times) == "date" or cells.is_compact_date(times))
    numeric = [c for c in (None if dated else times, values, errors) if c is not None]
    decimal = decimal or cells.decimal_mark(numeric, delimiter)

    y, in_utc = _numbers(values, decimal, missing), False
    if times is None:
        if len(columns) == 1:
            skipped = values.cells.index.to_series().diff() > 1
            values.refuse(skipped, "follows an empty line. Write NA for a gap, or remove the line.")
        t = np.arange(1.0, len(y) + 1)
    else:
        times.refuse(times.blank, "is no time. Give the row a time, or remove it.")
        if dated:
            t, in_utc = cells.as_dates(_with_clock(times, columns), day_first)
        else:
            t = cells.as_numbers(times, decimal)
    if np.isnan(y).all():
        raise ValueError(f"Every value in column {values.name!r} is missing.")
    order, deviations = np.lexsort((y, t)), None
    if errors is not None:
        deviations = np.where(np.isnan(y), 1.0, _numbers(errors, decimal, missing))
        invalid = pd.Series(~(deviations >= 0), errors.cells.index)
        errors.refuse(invalid, "is no standard deviation. Each value needs one of 0 or more.")
        deviations = deviations[order]
    return Series(
        t[order], y[order], deviations, times.name if times else "row", values.name, in_utc
    )


def _time_texts(times: np.ndarray, in_utc: bool) -> np.ndarray:
    if times.dtype.kind != "M":
        whole = (times == np.round(times)).all() and np.abs(times).max() < 2**53
        return times.astype(np.int64) if whole else times
    units = ["D"] * (not in_utc) + ["s", "ms", "us", "ns"]
    unit = next(u for u in units if (times.astype(f"datetime64[{u}]") == times).all())
    return np.datetime_as_string(times, unit, "UTC" if in_utc else "naive")  # type: ignore[call-overload]


def write_columns(
    path: PathLike | None, times: np.ndarray, in_utc: bool = False, **columns: np.ndarray
) -> None:
    """Write CSV to a file or to standard output. It holds numbers and dates, and no user's text."""
    frame = pd.DataFrame({"time": _time_texts(times, in_utc), **columns})
    if path is None:
        frame.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with atomically(path) as temporary:
        frame.to_csv(temporary, index=False, lineterminator="\n", compression=None)
