"""Dates of any kind as years."""

from typing import Any

import numpy as np

from gpukit._arrays import to_host

_DAYS_A_YEAR = 365.25
_MODEL_CALENDARS = {"360_day": 360, "365_day": 365, "noleap": 365, "366_day": 366, "all_leap": 366}


def as_times(time: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Times as float64, NaN where missing; and the dates, or None if they were numbers.

    Dates and durations become years of 365.25 days. Numbers stay as they are.
    """
    values = np.atleast_1d(to_host(time))
    if values.ndim != 1:
        raise ValueError(f"time must have one axis; got shape {values.shape}")
    missing, values = np.ma.getmaskarray(values), np.ma.getdata(values)
    if values.size and hasattr(values[0], "calendar"):
        return _model_years(values), values
    if values.dtype.kind in "OUS":
        values = _from_objects(values)
    if values.dtype.kind == "M":
        years = 1970 + _years(values.astype("datetime64[us]") - np.datetime64(0, "us"))
    elif values.dtype.kind == "m":
        years = _years(values.astype("timedelta64[us]"))
    elif values.dtype.kind in "iuf":
        return np.where(missing, np.nan, values.astype(np.float64)), None
    else:
        raise TypeError(f"time must hold dates or numbers; got {values.dtype}")
    return np.where(missing, np.nan, years), values


def season_numbers(years: np.ndarray, dates: np.ndarray | None, seasons: int) -> np.ndarray:
    """year * seasons + season, for known times. Seasons that can follow the months do."""
    if dates is None or dates.dtype.kind == "m":
        return np.floor(years * seasons + 1e-6).astype(np.int64)
    if dates.dtype.kind == "M":
        year, month, day = (dates.astype(f"datetime64[{unit}]") for unit in "YMD")
        in_year, days = (day - year).astype(int), ((year + 1) - year.astype(day.dtype)).astype(int)
        in_month, month, year = (day - month).astype(int), month.astype(int) % 12, year.astype(int)
    else:
        parts = [(d.year, d.month - 1, d.day - 1, d.dayofyr - 1) for d in dates]
        year, month, in_month, in_year = np.array(parts).T
        days = _MODEL_CALENDARS.get(dates[0].calendar, 366)
    if 12 % seasons == 0 or seasons % 12 == 0:
        in_year, days = 30 * month + np.minimum(in_month, 29), 360
    return year * seasons + in_year * seasons // days


def _years(duration: np.ndarray) -> np.ndarray:
    return duration / np.timedelta64(1, "D") / _DAYS_A_YEAR


def _model_years(dates: np.ndarray) -> np.ndarray:
    """cftime dates, whose calendar may have years of its own length."""
    epoch = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    days = np.array([(date - epoch).total_seconds() / 86400 for date in dates])
    return 1970 + days / _MODEL_CALENDARS.get(epoch.calendar, _DAYS_A_YEAR)


def _from_objects(values: np.ndarray) -> np.ndarray:
    import pandas as pd

    if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(values).astype(float)
    if pd.api.types.infer_dtype(values) == "period":
        return pd.PeriodIndex(values).to_timestamp().to_numpy()
    if pd.api.types.infer_dtype(values) == "timedelta":
        return pd.to_timedelta(values).to_numpy()
    values = values.astype(str) if values.dtype.kind == "S" else values
    dates = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
    unread = dates.isna() & ~pd.isna(values) & (values != "")
    if unread.any():
        raise ValueError(f"time must hold dates such as '2020-01-31'; got '{values[unread][0]}'")
    return dates.tz_convert(None).to_numpy()
