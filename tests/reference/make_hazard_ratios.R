# Adjusted hazard ratios on tied.csv, for tests/models/test_hazard_ratio.py. Run it in this folder.
library(survival)
d <- read.csv("tied.csv")
d$entry <- floor(d$time * d$z / 2) - 0.5
formulas <- list(
  adjusted = Surv(time, status == 1) ~ factor(arm) + x + z,
  late_entry = Surv(entry, time, status == 1) ~ factor(arm) + x + z,
  stratified = Surv(entry, time, status == 1) ~ factor(arm) + x + strata(z)
)
rows <- lapply(names(formulas), function(case) {
  fit <- coxph(formulas[[case]], d, weights = u, cluster = family, eps = 1e-11)
  data.frame(case, log_ratio = coef(fit)[1:2], se = sqrt(diag(vcov(fit)))[1:2])
})
write.csv(do.call(rbind, rows), "hazard_ratios.csv", row.names = FALSE)
