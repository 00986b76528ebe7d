# Writes the invented files beside it: Rscript make.R
trial <- data.frame(
  id = 1:3,
  code = as.character(c(7L, NA, 9L)),
  site = c("Z\u00fcrich", NA, "NA"),
  arm = factor(c("placebo", "drug", NA), c("placebo", "drug")),
  unasked = factor(c(NA, NA, NA)),
  smoker = c(TRUE, NA, FALSE),
  visits = c(NA, 2L, 3L),
  seen = as.Date(c("2020-01-03", NA, "1969-12-31")),
  at = as.POSIXct(c("2020-01-10 23:00", NA, NA), tz = "America/New_York"),
  stay = as.difftime(c(36, NA, 24), units = "hours")
)
trial$status <- structure(
  c(0, 1, 9), labels = c(alive = 0, dead = 1), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
trial$y <- survival::Surv(c(1.5, 2, 3), c(1, 0, 1))
class(trial) <- c("tbl_df", "tbl", "data.frame")
saveRDS(trial, "trial.rds")
labs <- data.frame(alt = c(1.5, NA), row.names = c("a", "b"))
twice <- function(x) 2 * x
save(trial, labs, twice, file = "workspace.rda", compress = "xz", version = 2)
