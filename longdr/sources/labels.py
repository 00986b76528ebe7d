"""The value labels of a Stata, SPSS or R file, carried beside the codes that were read."""

from collections.abc import Mapping

import polars as pl

Labels = Mapping[str, Mapping[int | float | str, str]]

# polars has no metadata. An attribute lasts as long as its frame, and passes to no derived one,
# whose codes may mean something else.
_ATTRIBUTE = "_longdr_value_labels"


def value_labels(frame: pl.DataFrame) -> Labels:
    """Return {column: {stored code: label}} for the very frame that `read` returned, else {}."""
    return getattr(frame, _ATTRIBUTE, {})


def with_value_labels(frame: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    """Attach the labels of the frame's columns to it, and return it."""
    kept = {name: dict(codes) for name, codes in labels.items() if codes and name in frame.columns}
    setattr(frame, _ATTRIBUTE, kept)
    return frame
