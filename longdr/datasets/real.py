"""Real cohorts from R's survival package. files/NOTICE.txt has the credit and the licence."""

from importlib.resources import files

import polars as pl


def pbc() -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the Mayo Clinic trial in primary biliary cirrhosis as `(subjects, visits)`.

    The values are those of `pbcseq` in R's survival package (LGPL >= 2).

    Returns
    -------
    subjects : polars.DataFrame
        312 rows: `id`, `futime` (days of follow-up), `status` (0 alive, 1 liver transplant,
        2 dead), `trt` (1 D-penicillamine, 0 placebo), `age` (years) and `sex`.
    visits : polars.DataFrame
        1,945 rows: `id`, `day`, the signs `ascites`, `hepato`, `spiders` and `edema`, the labs
        `bili`, `chol`, `albumin`, `alk.phos`, `ast`, `platelet` and `protime`, and the histologic
        `stage`. A test that was not done at a visit is null.

    Examples
    --------
    >>> import longdr
    >>> subjects, visits = longdr.datasets.pbc()
    >>> subjects.height, visits.height
    (312, 1945)

    References
    ----------
    Murtaugh et al. (1994), Hepatology 20:126-134.
    """
    return _table("pbc_subjects.csv"), _table("pbc_visits.csv")


def rotterdam() -> pl.DataFrame:
    """Return 2,982 women with primary breast cancer, from the Rotterdam tumour bank.

    43 women died some time after their follow-up for recurrence had ended. Nobody knows whether
    they relapsed in between, so they are censored when that follow-up ended.

    Returns
    -------
    polars.DataFrame
        The columns of `rotterdam` in R's survival package (LGPL >= 2): `pid`, `year`, `age`,
        `meno`, `size`, `grade`, `nodes`, `pgr`, `er`, `hormon`, `chemo`, `rtime`, `recur`, `dtime`
        and `death`. Two more describe the first event: `time` (days since surgery) and `status`
        (0 censored, 1 recurrence, 2 death without recurrence).

    Examples
    --------
    >>> import longdr
    >>> longdr.datasets.rotterdam().filter(status=1).height
    1518

    References
    ----------
    Royston and Altman (2013), BMC Medical Research Methodology 13:33.
    """
    died_while_followed = (pl.col("death") == 1) & (pl.col("dtime") <= pl.col("rtime"))
    status = pl.when(pl.col("recur") == 1).then(1).when(died_while_followed).then(2).otherwise(0)
    return _table("rotterdam.csv").with_columns(time=pl.col("rtime"), status=status.cast(pl.Int64))


def heart() -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the Stanford heart transplant study as `(subjects, visits)`.

    Patients had to survive until a heart was found. Comparing them by `transplanted` credits that
    immortal time to the transplant, and the time-varying `transplant` as an exposure does not.

    The values are those of `heart` and `jasa` in R's survival package (LGPL >= 2). The day of
    acceptance is day 1, and one patient who died on the day of surgery has it half a day earlier.

    Returns
    -------
    subjects : polars.DataFrame
        103 rows: `id`, `futime` (days of follow-up), `death` (1 or 0), `age` (years), `surgery`
        (1 for earlier bypass surgery), `year` (of acceptance, in years since 1 October 1967),
        `transplant_day` (null for never) and `transplanted` (1 for ever).
    visits : polars.DataFrame
        172 rows: `id`, `day` and `transplant`, which is 0 at time 0 and 1 from a transplant on.

    Examples
    --------
    >>> import longdr
    >>> subjects, visits = longdr.datasets.heart()
    >>> longdr.Cohort(
    ...     subjects, id="id", time="futime", status="death", events={"death": 1},
    ...     visits=visits, visit_time="day",
    ... )
    Cohort of 103 subjects and 172 visits
    group  subjects  death  censored
    all         103     75        28
    Time-varying: transplant

    References
    ----------
    Crowley and Hu (1977), Journal of the American Statistical Association 72:27-36.
    """
    return _table("heart_subjects.csv"), _table("heart_visits.csv")


def _table(name: str) -> pl.DataFrame:
    content = (files("longdr.datasets") / "files" / name).read_bytes()
    return pl.read_csv(content, infer_schema_length=None)
