"""One time-varying covariate, as the measurements that each subject has of it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from longdr.arrays import Floats, Ints


@dataclass(frozen=True)
class History:
    """Measurements in order of subject and time. Each subject's first is their value at time 0."""

    subject: Ints
    time: Floats
    values: pl.Series

    @property
    def first(self) -> Ints:
        """The position of each subject's value at time 0."""
        return np.flatnonzero(self.time == 0)

    def take(self, subjects: Ints) -> "History":
        """Return the measurements of these subjects, who are numbered anew in the order given."""
        first = self.first
        sizes = np.diff(first, append=len(self.time))[subjects]
        shift = first[subjects] - (np.cumsum(sizes) - sizes)
        rows = np.repeat(shift, sizes) + np.arange(sizes.sum())
        return History(np.repeat(np.arange(len(sizes)), sizes), self.time[rows], self.values[rows])
