"""R's .rds and .rda files. rdata parses them, and runs none of the code that they may hold."""

import warnings
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from longdr.errors import DataError, LongdrWarning
from longdr.sources import moments
from longdr.sources.columns import framed, tidy, trimmed
from longdr.sources.encoding import REMEDY, decode
from longdr.sources.labels import with_value_labels
from longdr.sources.options import ReadOptions
from longdr.sources.table_names import choose_table

_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1}
_LATIN1, _UTF8 = 1 << 2, 1 << 3
# rdata checks its input by assertions and look-ups.
_FAILURES = (AssertionError, LookupError, RuntimeError, TypeError, ValueError, MemoryError)


def read_r(path: Path, options: ReadOptions) -> pl.DataFrame:
    options.allow("an R file", "table", "encoding", "time_zone")
    try:
        from rdata import parser
    except ImportError as error:
        raise DataError(
            f"{path.name} is an R data file. To read it: pip install rdata "
            "(or install longdr with the extra 'r')."
        ) from error
    raw = path.read_bytes()
    compact = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
    try:
        parsed = parser.parse_data(
            raw,
            altrep_constructor_dict=compact,
            extension=".rda" if raw.startswith(b"RD") else ".rds",
        )
        reader = _Reader(path.name, parsed.extra.encoding, options)
        frames = dict(reader.frames(parsed.object, path.stem))
        return reader.table(frames[choose_table(options.table, frames, path.name, "data frame")])
    except _FAILURES as error:
        raise DataError(
            f"{path.name} is an R data file that cannot be read ({error!r}). In R, save the data "
            "frame alone with saveRDS, or export it with write.csv."
        ) from error


def _numbers_as_text(state: Any) -> Any:
    """Expand what as.character makes of numbers. rdata alone would turn NA into a label."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers = np.ma.filled(state.value[0].value.astype(float), np.nan)
    state.value[0].value = numbers
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for place in np.flatnonzero(np.isnan(numbers)):
        cells[place].value = None
    return info, cells


class _Reader:
    """Turns rdata's tree of R objects into polars columns."""

    def __init__(self, name: str, native_encoding: str | None, options: ReadOptions) -> None:
        self.name, self.options = name, options
        # A session in the C locale declares ASCII, whatever bytes its text holds.
        unknown = (native_encoding or "UTF-8").upper() in ("UTF-8", "ANSI_X3.4-1968", "US-ASCII")
        self.encoding = options.encoding or (None if unknown else native_encoding)

    def frames(self, node: Any, name: str) -> Iterator[tuple[str, Any]]:
        """Find the data frames: the object itself, a workspace's, or those in a list."""
        if node.info.type.name == "LIST":
            for key, item in self.pairs(node).items():
                yield from self.frames(item, key)
        elif "data.frame" in self.attribute(node, "class"):
            yield name, node
        elif node.info.type.name == "VEC":
            keys = self.attribute(node, "names") or [""] * len(node.value)
            for place, (key, item) in enumerate(zip(keys, node.value, strict=True), 1):
                inner = f"{name}${key or place}"
                yield from self.frames(item, inner if not key or name != self.stem else key)

    @property
    def stem(self) -> str:
        return Path(self.name).stem

    def table(self, node: Any) -> pl.DataFrame:
        found = list(self.columns(node, ""))
        row_names = self.pairs(node.attributes).get("row.names")
        if row_names is not None and row_names.info.type.name == "STR":
            found.append(("row.names", self.vector(row_names), {}))
        frame = framed([name for name, _, _ in found], [column for _, column, _ in found])
        labels = {name.strip(): codes for name, _, codes in found}
        return with_value_labels(tidy(frame, self.options), labels)

    def columns(self, node: Any, prefix: str) -> Iterator[tuple[str, pl.Series, dict[Any, str]]]:
        for key, item in zip(self.attribute(node, "names"), node.value, strict=True):
            name, attributes = f"{prefix}{key or ''}", self.pairs(item.attributes)
            shape = self.attribute(item, "dim")
            if "data.frame" in self.attribute(item, "class"):
                yield from self.columns(item, f"{name}.")
            elif item.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(shape) > 2:
                warnings.warn(
                    f"Column {name!r} of {self.name} is left out: it is not a plain vector. In R, "
                    "convert it with unlist, or with as.POSIXct if it holds times.",
                    LongdrWarning,
                    stacklevel=2,
                )
            elif len(shape) == 2 and shape[1] > 1:  # Such as a Surv object.
                cells, titles = self.vector(item), attributes.get("dimnames")
                named = titles is not None and titles.value[1].value is not None
                keys = self.vector(titles.value[1]) if titles and named else range(1, shape[1] + 1)
                for place, title in enumerate(keys):
                    yield f"{name}.{title}", cells.slice(place * shape[0], shape[0]), {}
            else:
                yield name, self.column(item, name), self.labels(attributes.get("labels"))

    def column(self, node: Any, name: str) -> pl.Series:
        kinds = self.attribute(node, "class")
        if "integer64" in kinds:
            whole = pl.Series(node.value.astype(np.float64).view(np.int64))
            return whole.set(whole == -(2**63), None)
        cells = self.vector(node)
        if "factor" in kinds:
            levels = trimmed(pl.Series(self.attribute(node, "levels"), dtype=pl.String))
            ordered = pl.Enum(levels.drop_nulls().unique(maintain_order=True))
            return levels.cast(ordered).gather(cells - 1)
        if "Date" in kinds:
            return moments.dates(cells)
        if "POSIXct" in kinds:
            return self.instants(cells, next(iter(self.attribute(node, "tzone")), ""), name)
        if "hms" in kinds or "ITime" in kinds:
            return moments.times(cells)
        if "difftime" in kinds:
            (unit,) = self.attribute(node, "units")
            return cells * 7.0 if unit == "weeks" else moments.in_days(cells, _PER_DAY[unit])
        # haven keeps the codes that SPSS declares missing.
        for code in self.attribute(node, "na_values"):
            cells = cells.set((cells == code).fill_null(False), None)
        if limits := self.attribute(node, "na_range"):
            cells = cells.set(cells.is_between(*limits).fill_null(False), None)
        return cells

    def instants(self, seconds: pl.Series, zone: str | None, name: str) -> pl.Series:
        utc = moments.finite(moments.datetimes(seconds), name).dt.replace_time_zone("UTC")
        if zone := self.options.time_zone or zone:
            try:
                return utc.dt.convert_time_zone(zone)
            except pl.exceptions.PolarsError as error:
                raise DataError(
                    f"Column {name!r} of {self.name} has the unknown time zone {zone!r}. "
                    'Name one, such as time_zone="Europe/Paris".'
                ) from error
        # Without a zone, R shows this computer's clock.
        local: list[datetime | None] = [t and t.astimezone().replace(tzinfo=None) for t in utc]
        return pl.Series(local, dtype=pl.Datetime("us"))

    def labels(self, node: Any) -> dict[Any, str]:
        if node is None or not (names := self.attribute(node, "names")):
            return {}
        pairs = zip(self.vector(node), names, strict=True)
        return {code: label for code, label in pairs if code is not None and label}

    def vector(self, node: Any) -> pl.Series:
        if node.info.type.name == "STR":
            return pl.Series(list(map(self.text, node.value)), dtype=pl.String)
        dtype = {"LGL": bool, "INT": np.int64, "REAL": np.float64}[node.info.type.name]
        cells = pl.Series(np.ma.getdata(node.value).astype(dtype), nan_to_null=True)
        return cells.set(pl.Series(np.ma.getmaskarray(node.value)), None)

    def text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if node.value.isascii():
            return node.value.decode()
        marked = "cp1252" if node.info.gp & _LATIN1 else "utf-8" if node.info.gp & _UTF8 else None
        text = decode(node.value, self.name, marked or self.encoding, remedy=REMEDY)
        if not (marked or self.encoding) and text.encode() != node.value:
            self.encoding = "cp1252"  # The guess is announced once, not for every value.
        return text

    def pairs(self, node: Any) -> dict[str, Any]:
        found = {}
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                found[self.text(symbol.value) or ""] = node.value[0]
            node = node.value[1]
        return found

    def attribute(self, node: Any, key: str) -> list[Any]:
        found = self.pairs(node.attributes).get(key)
        return [] if found is None else self.vector(found).to_list()
