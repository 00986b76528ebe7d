"""Runs simulation studies and measures bias, standard errors and coverage against the truth."""

import argparse
import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from zlib import crc32

import polars as pl
from tables import coverage_tally, every_cell

import longdr

# The sets of models, any one of which makes a method consistent: Event, Treatment, Censoring.
# In the longitudinal family E includes the covariate models.
NEEDS = {
    "km": [],
    "crude": [],
    "gformula": ["E"],
    "ipcw": ["TC"],
    "weighted_aj": ["TC"],
    "iptw_ipcw": ["TC"],
    "aiptw_ipcw": ["EC", "TC"],
    "augmented_aj": ["EC", "TC"],
    "pseudo_dr": ["EC", "TC"],
    "dr": ["E", "TC"],
    "aipcw": ["E", "TC"],
    "aiptw_aipcw": ["E", "TC"],
}
CELL = ["models", "method", "event", "estimand", "time"]
BLOCK = 250


@dataclass(frozen=True)
class Analysis:
    """One call of `fit_longitudinal` or `fit_baseline` on every sample."""

    label: str
    options: Mapping[str, object]
    wrong: str = ""  # which of E, T and C are misspecified
    against: str | None = None  # the target whose truth is used, if not the analysis's own
    exempt: Sequence[str] = ()  # methods known to be biased here whatever the models

    @property
    def resampled(self) -> bool:
        return isinstance(self.options.get("inference"), longdr.Bootstrap)

    def holds(self, method: str) -> bool:
        """Whether the method should be unbiased."""
        met = any(not set(models) & set(self.wrong) for models in NEEDS[method])
        return met and method not in self.exempt


@dataclass(frozen=True)
class Study:
    """Repeated samples from one design. Its name and the replicate's number seed each sample."""

    name: str
    design: longdr.datasets.Design
    n: int
    times: Sequence[float]
    analyses: Sequence[Analysis]
    replicates: int = field(default=1000, repr=False)
    small: bool = field(default=True, repr=False)  # whether to try small-sample limits too


def replicate(study: Study, first: int, index: int) -> pl.DataFrame:
    """Draw one sample and run every analysis on it."""
    number = first + index
    sample = study.design.sample(study.n, seed=[crc32(study.name.encode()), number])
    fit = longdr.fit_baseline if sample.visits is None else longdr.fit_longitudinal
    tables = []
    for analysis in study.analyses:
        with warnings.catch_warnings(action="ignore", category=longdr.LongdrWarning):
            try:
                result = fit(sample.cohort, times=study.times, seed=number, **analysis.options)
            except longdr.ModelError as error:
                table = pl.DataFrame({"refusal": [str(error)]})
            else:
                table = estimates(result).with_columns(warnings=pl.lit("\n".join(result.warnings)))
        tables.append(table.with_columns(models=pl.lit(analysis.label), replicate=number))
    return pl.concat(tables, how="diagonal")


def estimates(result: longdr.Result) -> pl.DataFrame:
    """Stack each arm's risk (estimands "0" and "1"), the difference and the log ratio."""
    columns = [*CELL[1:], "estimate", "se", "lower", "upper"]
    risks = result.risks.rename({"arm": "estimand", "risk": "estimate"})
    difference = result.contrasts.filter(measure="difference").rename({"measure": "estimand"})
    ratio = result.contrasts.filter(measure="ratio").with_columns(
        pl.col("estimate", "lower", "upper").log(), estimand=pl.lit("log ratio")
    )
    return pl.concat([table.select(columns) for table in (risks, difference, ratio)])


def simulate(study: Study, count: int, workers: int | None, cache: Path | None) -> pl.DataFrame:
    """Return every replicate's estimates, reading finished blocks of them from `cache`."""
    key = hashlib.sha256(f"{study!r} {longdr.__version__}".encode()).hexdigest()[:12]
    blocks = []
    for first in range(0, count, BLOCK):
        size = min(BLOCK, count - first)
        path = cache and cache / f"{key}-{first}-{size}.parquet"
        if path and path.exists():
            blocks.append(pl.read_parquet(path))
            continue
        label = f"{study.name}, from replicate {first}"
        tables = longdr.repeat(partial(replicate, study, first), size, workers=workers, label=label)
        blocks.append(pl.concat(tables, how="diagonal"))
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            blocks[-1].write_parquet(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
    return pl.concat(blocks, how="diagonal")


def true_values(study: Study) -> pl.DataFrame:
    """Return the truth for each analysis, with the estimands of `estimates`."""
    targets = pl.DataFrame(
        {"models": one.label, "target": one.against or one.options.get("target", "ate")}
        for one in study.analyses
    )
    control, treated = pl.col("0"), pl.col("1")
    return (
        study.design.truth(study.times)
        .pivot("arm", values="risk")
        .with_columns((treated / control).log().alias("log ratio"), difference=treated - control)
        .unpivot(index=["target", "event", "time"], variable_name="estimand", value_name="truth")
        .join(targets, on="target")
    )


def summarise(study: Study, runs: pl.DataFrame) -> pl.DataFrame:
    """Return one row for each analysis, method, event, estimand and time.

    With R estimates the Monte Carlo errors are SD / sqrt(R) for the bias, SD / sqrt(2 R - 2) for
    the empirical standard error, and sqrt(c (1 - c) / R) for a coverage c. `missing` counts the
    replicates that gave no estimate.
    """
    error = pl.col("estimate") - pl.col("truth")
    covered = pl.col("truth").is_between("lower", "upper")
    truth = true_values(study)
    summary = (
        runs.join(truth, on=["models", "event", "estimand", "time"], maintain_order="left")
        .group_by(CELL, maintain_order=True)
        .agg(
            pl.col("truth").first(),
            runs=error.count(),
            missing=runs["replicate"].n_unique() - error.count(),
            bias=error.mean(),
            bias_error=error.std() / error.count().sqrt(),
            rmse=(error**2).mean().sqrt(),
            sd=error.std(),
            sd_error=error.std() / (2 * error.count() - 2).sqrt(),
            se=pl.col("se").mean(),
            se_error=pl.col("se").std() / error.count().sqrt(),
            coverage=covered.mean(),
            coverage_error=covered.cast(float).std(ddof=0) / covered.count().sqrt(),
            width=(pl.col("upper") - pl.col("lower")).median(),
            dr_warned=pl.col("warnings").str.contains("dr is biased here").mean(),
        )
    )
    analyses = {analysis.label: analysis for analysis in study.analyses}
    holds = [analyses[label].holds(method) for label, method in summary[CELL[:2]].iter_rows()]
    resampled = [one.label for one in study.analyses if one.resampled]
    return summary.with_columns(
        study=pl.lit(study.name),
        n=study.n,
        holds=pl.Series(holds),
        resampled=pl.col("models").is_in(resampled),
    )


def with_small_sample_limits(study: Study, summary: pl.DataFrame) -> Study:
    """The same samples, for the methods that should cover and have an influence function."""
    cells = summary.filter("holds", ~pl.col("resampled"))
    analyses = []
    for one in study.analyses:
        methods = cells.filter(models=one.label).drop_nulls("coverage")["method"]
        if chosen := methods.unique(maintain_order=True).to_list():
            options = {**one.options, "methods": chosen, "inference": "small_sample"}
            analyses.append(replace(one, options=options))
    return replace(study, analyses=analyses)


def run(
    studies: Sequence[Study],
    replicates: int | None = None,
    workers: int | None = None,
    cache: Path | None = None,
) -> pl.DataFrame:
    """Run and summarise the studies. Columns that start with `small_` are of those limits."""
    summaries = []
    for study in studies:
        count = replicates or study.replicates
        runs = simulate(study, count, workers, cache)
        if "refusal" in runs.columns:
            refused = runs.drop_nulls("refusal")
            print(f"{study.name}: {refused.height} fits were refused: {refused['refusal'][0]}\n")
        summary = summarise(study, runs)
        again, small = with_small_sample_limits(study, summary), summary.clear()
        if again.analyses and study.small:
            small = summarise(again, simulate(again, count, workers, cache))
        measured = pl.col("coverage", "coverage_error", "width").name.prefix("small_")
        summaries.append(
            summary.join(small.select(*CELL, measured), CELL, "left", maintain_order="left")
        )
    return pl.concat(summaries)


def main(about: str, studies: Sequence[Study], report: Callable[[pl.DataFrame], str]) -> None:
    """The command line of every script."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--replicates", type=int, help="default: as in docs/validation.md")
    parser.add_argument("--workers", type=int, help="default: every core")
    parser.add_argument(
        "--cache",
        type=Path,
        help="a folder that keeps finished replicates, so that an interrupted run resumes; "
        "empty it after changing longdr",
    )
    parser.add_argument("--every-cell", action="store_true", help="print every estimand")
    arguments = parser.parse_args()
    if arguments.replicates is not None and arguments.replicates < 2:
        parser.error("--replicates must be at least 2")
    summary = run(studies, arguments.replicates, arguments.workers, arguments.cache)
    print((every_cell if arguments.every_cell else report)(summary), end="\n\n")
    print(coverage_tally(summary))
