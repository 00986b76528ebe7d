"""`Result`: an analysis's tables, with their display."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from longdr.results.base import BaseResult
from longdr.results.pooled import Pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(BaseResult):
    """What `fit_longitudinal` and `fit_baseline` return. Tables are polars frames.

    Printing it gives the answer in a sentence, and the methods in brief. `risks`, `contrasts` and
    `warnings` are ready at once. `curves`, `hazard_ratios` and `diagnostics` are computed on
    first use. With treatment strategies, the columns `arm` and `reference` hold their names.

    Parameters
    ----------
    analysis, estimates, notes
        The fitted models, each method's estimates and the warnings. The two fits supply them.

    Attributes
    ----------
    risks : polars.DataFrame
        method, event, arm, time, risk, se, lower, upper.
    contrasts : polars.DataFrame
        method, event, arm, reference, time, measure, estimate, se, lower, upper, p. `measure` is
        "difference", "ratio", "nnt" or "time_lost". Empty if there is only one group.
    restricted_means : polars.DataFrame
        method, event, arm, time, estimate, se, lower, upper: the mean time lost to each event, and
        for "event-free" the restricted mean survival time.
    subgroups : polars.DataFrame or None
        With `by`: variable, level, subjects, method, event, arm, reference, time, estimate, se,
        lower, upper, p_interaction. The estimate is the risk difference.
    imputations : int
        How many copies are pooled, or 0. With any, `risks` and `contrasts` have the further column
        missing_information.
    sensitivity_risks, sensitivity, tipping_points : polars.DataFrame or None
        The tables of a `Sensitivity`, whose columns docs/sensitivity.md lists.
    sensitivity_method : str or None
        The method that those start from.
    warnings : list of str
        Every warning that the analysis raised.
    methods : tuple of str
        The methods that were run.
    recommended : str
        The one to report.
    inference : dict of str to str
        Where each method's intervals come from.
    events : tuple of str
        The events, and "any" if they compete.
    arms : tuple of str
        The arms or strategies, the reference first.
    times : tuple of float
        The requested times.
    level : float
        The confidence level.
    treatment : str or None
        The cohort's treatment column.
    family : str
        "longitudinal" or "baseline".
    settings, cohort_settings : dict
        The arguments of the analysis and of the cohort, spelt as in a plan.

    Examples
    --------
    >>> import longdr
    >>> cohort = longdr.datasets.VanHage().sample(300).cohort
    >>> result = longdr.fit_baseline(cohort, times=[0.8], treatment_model="X1 + X2 + X3")
    >>> result.recommended
    'weighted_aj'
    >>> result.contrasts.filter(method=result.recommended)["measure"].unique().sort().to_list()
    ['difference', 'nnt', 'ratio', 'time_lost']

    References
    ----------
    The tables, plots and report are described in docs/report.md.
    """

    # The report is imported on first use, since matplotlib is slow to load.

    def plot(self, kind: str = "curves", **options: Any) -> "Figure":
        """Draw a plot. It needs no display.

        Parameters
        ----------
        kind : str, default "curves"
            "curves", "difference", "forest", "subgroups", "tipping", "balance", "overlap",
            "weights" or "fit": the function of that name in `longdr.report.plots`.
        **options
            That function's arguments. Each takes `ax`, the matplotlib axes to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.plot("curves", band="simultaneous").axes[0].get_ylabel()
        'Risk (%)'

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        from longdr.report.plots import plot

        return plot(self, kind, **options)

    def save(self, directory: str | PathLike[str], subjects: bool = False) -> None:
        """Write the tables as CSV, with report.html and run.json: all of them or none.

        Parameters
        ----------
        directory : str or path
            Made if need be. An earlier result in it is replaced, and no other file is touched.
        subjects : bool, default False
            Whether to add the weights, influence values and propensities, which have patients' ids.

        Raises
        ------
        PlanError
            If the folder cannot be written, or a file of someone else's is in the way.

        Examples
        --------
        >>> import os, tempfile, longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     longdr.fit_baseline(cohort, times=[0.8]).save(folder)
        ...     "report.html" in os.listdir(folder)
        True

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        from longdr.report.save import save

        save(self, directory, subjects)

    def __repr__(self) -> str:
        from longdr.report.text import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from longdr.report.markup import notebook_html

        return notebook_html(self)


class PooledResult(Pooled, Result):
    """A `Result` over imputations."""
