"""Tables of counts, read from files as people save them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from episupport._drawing import Axes, style
from episupport._results import DataFrame, Show, shown
from . import cells, layout
from .table import read_rows, table

#: Where the numbers of weekdays, months, days of the month, weeks and days of the year end.
_CALENDAR_ENDS = (7, 12, 28, 29, 30, 31, 52, 53, 365, 366)


class NoFile(FileNotFoundError, ValueError):
    """A path that names no file."""


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Counts in order of time, from `read_series`.

    ``series["cases"]`` is a column, as an array with NaN in the gaps. Capitals, accents, spaces
    and underscores in its name need not match the file's.

    Attributes
    ----------
    t : numpy.ndarray
        The times, increasing. Numbers are kept as written; dates become days from the first.
    columns : tuple of str
        The names of the columns of numbers, without that of the time.
    origin : datetime.datetime or None
        The date at which `t` is 0, if the file holds dates.
    """

    t: np.ndarray
    columns: tuple[str, ...]
    origin: datetime | None
    _time: str
    _counts: Mapping[str, np.ndarray]
    _unread: Mapping[str, str]  # why each other column is left out

    def __getitem__(self, name: str) -> np.ndarray:
        name = layout.match(name, [self._time, *self.columns, *self._unread])
        if name in self._unread:
            raise ValueError(self._unread[name])
        return (self.t if name == self._time else self._counts[name]).copy()

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    @property
    def _when(self) -> str:
        return f"days from {self.origin.date()}" if self.origin else self._time

    def __repr__(self) -> str:
        return (
            f"Series({len(self.t)} rows, t = {self.t[0]:g} to {self.t[-1]:g} ({self._when}), "
            f"columns={self.columns})"
        )

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, float_format="{:.10g}".format)

    def to_frame(self) -> DataFrame:
        """Return the counts as a pandas table, indexed by `t`."""
        import pandas as pd

        return pd.DataFrame(dict(self._counts), index=pd.Index(self.t, name="t"))

    def plot(self, ax: Axes | None = None, show: Show = None) -> Axes:
        """Draw columns against time, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        show : str or list of str, optional
            The columns; by default all.
        """
        styles, ax = style.line_styles(shown(show, self.columns)), style.axes(ax)
        lines = [ax.plot(self.t, self[name], marker="o", **styles[name])[0] for name in styles]
        ax.set(xlabel=style.text(self._when), ylabel="count")
        ax.legend(lines, map(style.text, styles))
        return ax


def read_series(
    path: str | os.PathLike[str] | DataFrame,
    *,
    time: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, object] | None = None,
    weeks: str | None = None,
) -> Series:
    """Read a table of counts against time from a CSV, TSV or xlsx file, or a DataFrame.

    The table needs a header. Its times stand in one column; in columns of year, month and day,
    or of year and week; or across the top, and each row then becomes a column. The separator,
    the encoding, and the spelling of numbers and dates are found from its contents. Titles,
    ``#`` comments, blank rows, a row of units and a final total are passed over, and the rows
    are put in order of time. Where a file can be read in two ways, the error names the argument
    that settles it; most files need none.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        The file, or the table itself.
    time : str, optional
        The column that holds the time. By default it is the one with dates, or with a name such
        as day, date, week or t (in English or Spanish), or a first column that counts the rows.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April. Needed only if no day is above 12.
    decimal : {".", ","}, optional
        The decimal mark; the other one then groups thousands. Needed only if the numbers leave
        it open, as 1.204 does alone.
    header : int, optional
        The line or row that names the columns, counted from 1.
    sheet : str, optional
        The name of the sheet. Needed only if several visible sheets hold tables.
    encoding : str, optional
        A text file's encoding, if it is not UTF-8, UTF-16 or Western European Windows.
    where : dict, optional
        Keeps the rows that match, as in ``{"Country": "Spain"}``, whatever their capitals.
    weeks : {"iso", "cdc"}, optional
        Whether numbered weeks are ISO's, from Monday, or the CDC's, from Sunday. They are taken
        as ISO's, unless that moves them by more than the one day: then the error asks.

    Returns
    -------
    Series
        With ``.t``, ``.columns``, ``["name"]``, ``.to_frame()`` and ``.plot()``.

    Raises
    ------
    ValueError
        If the file is missing, too large, ambiguous or malformed, or a time is repeated. The
        message names the line and the remedy: for a row for each patient, a pandas recipe.

    Notes
    -----
    An empty cell, NA, X or a dash is NaN, which `fit` skips: write 0 where nobody was counted.
    Any other word among numbers is an error. A column that is mostly text is left out. In a
    comma-separated file, 1.204 is taken as a decimal unless whole numbers stand in the same
    column. Dates need a year; months may be named in English or Spanish, and a month or a week
    (2020-W05, or 2020-05 or 202005 in a column called week) stands for its first day. Times given
    as numbers, or as "Day 1" and "Day 2", keep their unit.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cases.csv")
    ...     _ = path.write_text("Fecha;Casos\\n02/02/2020;1.204,5\\n31/01/2020;987\\n")
    ...     series = read_series(path)
    >>> series.t.tolist(), series["Casos"].tolist()
    ([0.0, 2.0], [987.0, 1204.5])
    """
    import pandas as pd

    for name, value, sound, meaning in (
        ("time", time, isinstance(time, str), "the name of a column"),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool), "True or False"),
        ("decimal", decimal, decimal in (".", ","), "'.' or ','"),
        ("header", header, isinstance(header, int), "a line number"),
        ("sheet", sheet, isinstance(sheet, str), "the name of a sheet"),
        ("encoding", encoding, isinstance(encoding, str), "a name such as 'cp1252'"),
        ("where", where, isinstance(where, Mapping), "like {'Country': 'Spain'}"),
        ("weeks", weeks, weeks in ("iso", "cdc"), "'iso' or 'cdc'"),
    ):
        if value is not None and not sound:
            raise ValueError(f"{name} must be {meaning}, not {value!r}.")
    if not isinstance(path, str | os.PathLike | pd.DataFrame | pd.Series):
        raise ValueError(f"path must be a file's name or a DataFrame, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path)) if isinstance(path, str | os.PathLike) else None
    if file and not os.path.isfile(file):
        raise NoFile(f"No file is at {str(file.absolute())!r}. Check the path.")
    source = file.name if file else "the DataFrame (its lines count from 0)"
    try:
        if file:
            rows, options = read_rows(file, sheet, encoding)
            header, frame = table(rows, header)
            options["skiprows"] = header - 1
        elif (header, sheet, encoding) != (None, None, None):
            raise ValueError("it needs no header, sheet or encoding. Leave them out.")
        else:
            frame, options = pd.DataFrame(path), {}
            labelled = any(frame.index.names) or frame.index.dtype.kind != "i"
            frame = frame.reset_index(drop=not labelled, allow_duplicates=True)
        columns = layout.columns(frame, header or 0, where or {}, time)
        keys = layout.time_columns(columns, time)
        how: dict[str, Any] = {"path": str(file or ""), "pandas": options, "where": where or {}}
        how |= {"dayfirst": dayfirst, "decimal": decimal, "weeks": weeks}
        return _series(layout.without_totals(columns, keys[-1]), keys, how)
    except OSError as error:
        raise ValueError(f"Cannot open {source} ({error.strerror}). Check the path.") from error
    except ValueError as error:
        raise ValueError(f"Cannot read {source}: {error}") from error.__cause__


def _series(columns: layout.Table, keys: list[str], how: dict[str, Any]) -> Series:
    """Read the cells. `keys` name the columns of time, and `how` holds what the caller asked."""
    time, clock = " and ".join(keys), layout.clock(columns, keys, how["weeks"])
    rest = {n: c for n, c in columns.items() if n not in ("", *keys)}  # "" numbers the rows
    rest = {n: [(line, "" if cell == "X" else cell) for line, cell in c] for n, c in rest.items()}
    numeric = {n: c for n, c in rest.items() if cells.mostly(cells.is_number, c)}
    separator = how["pandas"].get("sep", "")
    decimal = how["decimal"] or cells.decimal_mark([clock, *numeric.values()], separator)
    unread = {n: cells.not_numbers(n, c, decimal) for n, c in rest.items() if n not in numeric}
    known = [row for row in clock if not cells.is_missing(row[1])]
    if cells.mostly(cells.is_number, known):
        t = cells.numbers(time, known, decimal)
        dates = cells.dates_in_numbers(known, t.tolist(), time) if known else []
    else:
        dates = cells.dates(known, how["dayfirst"])
    if origin := min(dates, default=None):
        t = np.array([(date - origin) / timedelta(days=1) for date in dates])
    order = np.argsort(t, kind="stable")
    for (a, cell), (b, _) in ((known[i], known[j]) for i, j in pairwise(order) if t[i] == t[j]):
        leads = all(re.match(rf"0?{d.day}\D", str(known[i][1])) for i, d in enumerate(dates))
        advice = layout.pooling(columns, keys, how | {"decimal": decimal, "dayfirst": leads})
        raise ValueError(f"lines {a} and {b} have the same time, {cells.quote(cell)}. {advice}")
    for line, _ in (row for row in clock if cells.is_missing(row[1])):
        raise ValueError(f"line {line} has no {cells.quote(time)}. Fill it in or delete the row.")
    if not numeric:
        reason = next(iter(unread.values()), "Add one.")
        raise ValueError(f"it has no column of numbers beside {cells.quote(time)}. {reason}")
    _check_wrap(t, clock, dated=bool(origin))
    counts = {n: cells.numbers(n, c, decimal)[order] for n, c in numeric.items()}
    return Series(t[order], tuple(counts), origin, time, counts, unread)


def _check_wrap(t: np.ndarray, clock: cells.Column, dated: bool) -> None:
    """Sorting must not hide times that all move on in short steps round a calendar's cycle."""
    steps = np.diff(t)
    ends = [n for n in _CALENDAR_ENDS if t.min() >= 0 and t.max() < n + 1]
    for period, sign in product((365, 366) if dated else ends, (1, -1)):  # either end first
        onward, back = sign * steps % period, sign * steps < 0
        short = (onward <= period / 3).all() and back.any() and not back.all()
        if short and (not dated or np.median(onward) >= 1):
            line = clock[int(back.argmax()) + (sign > 0)][0]
            cause = "jumps by about a year at" if dated else "starts again on"
            raise ValueError(
                f"the time {cause} line {line}. Write whole dates with the right year, or keep "
                "counting upwards; if the rows are only out of order, sort them."
            )
