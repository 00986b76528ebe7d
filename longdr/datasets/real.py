"""Two real cohorts from R's survival package. files/NOTICE.txt has the credit and the licence."""

from importlib.resources import files

import polars as pl


def pbc() -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the Mayo Clinic trial in primary biliary cirrhosis as `(subjects, visits)`.

    `subjects` has 312 rows: `id`, `futime` (days of follow-up), `status` (0 alive, 1 liver
    transplant, 2 dead), `trt` (1 D-penicillamine, 0 placebo), `age` (years) and `sex`.

    `visits` has 1,945 rows: `id`, `day`, the signs `ascites`, `hepato`, `spiders` and `edema`,
    the labs `bili`, `chol`, `albumin`, `alk.phos`, `ast`, `platelet` and `protime`, and the
    histologic `stage`. A test that was not done at a visit is null.

    The values are those of `pbcseq` in R's survival package (Murtaugh et al. 1994; LGPL >= 2).
    """
    return _table("pbc_subjects.csv"), _table("pbc_visits.csv")


def rotterdam() -> pl.DataFrame:
    """Return 2,982 women with primary breast cancer, from the Rotterdam tumour bank.

    The columns are those of `rotterdam` in R's survival package (Royston and Altman 2013;
    LGPL >= 2): `pid`, `year`, `age`, `meno`, `size`, `grade`, `nodes`, `pgr`, `er`, `hormon`,
    `chemo`, `rtime`, `recur`, `dtime` and `death`. Two more describe the first event: `time`
    (days since surgery) and `status` (0 censored, 1 recurrence, 2 death without recurrence).

    43 women died some time after their follow-up for recurrence had ended. Nobody knows whether
    they relapsed in between, so they are censored when that follow-up ended.
    """
    died_while_followed = (pl.col("death") == 1) & (pl.col("dtime") <= pl.col("rtime"))
    status = pl.when(pl.col("recur") == 1).then(1).when(died_while_followed).then(2).otherwise(0)
    return _table("rotterdam.csv").with_columns(time=pl.col("rtime"), status=status.cast(pl.Int64))


def _table(name: str) -> pl.DataFrame:
    content = (files("longdr.datasets") / "files" / name).read_bytes()
    return pl.read_csv(content, infer_schema_length=None)
