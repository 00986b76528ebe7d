# Medians, restricted means, weighted fits and pooling on tied.csv, for tests/results. Run it in this
# folder, with a Python that has longdr on the PATH: it exports the weights that R then uses.
library(survival)
d <- read.csv("tied.csv")
rows <- list()
keep <- function(case, values) rows[[case]] <<- data.frame(case, value = as.vector(values))
quantiles <- function(fit, probabilities) {
  found <- quantile(fit, probabilities)
  unlist(lapply(found, function(each) t(rbind(each))))
}

fit <- survfit(Surv(time, status > 0) ~ arm, d, conf.type = "log-log")
keep("quantiles", quantiles(fit, c(0.1, 0.25, 0.5, 0.75, 0.99)))
keep("restricted_means", summary(fit, rmean = 4)$table[, c("rmean", "se(rmean)")])
states <- survfit(Surv(time, factor(status)) ~ arm, d)
keep("time_lost", summary(states, rmean = 4)$table[, "rmean"])
for (status in list(c(1, 1, 1, 1), c(1, 1, 0, 1), c(1, 1, 0, 0))) {
  fit <- survfit(Surv(c(2, 3, 5, 8), status) ~ 1, conf.type = "log-log")
  keep(paste0("flat ", paste(status, collapse = "")), quantiles(fit, c(0.25, 0.5, 0.75)))
}

folder <- tempfile()
dir.create(folder)
stopifnot(system2("python", c("export_weights.py", folder)) == 0)
d$id <- seq_len(nrow(d))
w <- merge(read.csv(file.path(folder, "baseline.csv")), d[c("id", "time", "status")])
fit <- coxph(Surv(time, status == 1) ~ factor(arm), w, weights = weight, cluster = id, eps = 1e-11)
keep("baseline_cox", c(coef(fit), sqrt(diag(vcov(fit)))))
fit <- survfit(Surv(time, status > 0) ~ arm, w, weights = weight)
keep("baseline_survfit", 1 - summary(fit, times = 4)$surv)

w <- merge(read.csv(file.path(folder, "longitudinal.csv")), d[c("id", "time", "status")])
w$ended <- w$time <= w$stop & w$status > 0
fit <- survfit(Surv(start, stop, ended) ~ arm, w, weights = weight)
keep("longitudinal_survfit", 1 - summary(fit, times = 4)$surv)
fit <- coxph(Surv(start, pmin(stop, time), ended) ~ factor(arm), w, weights = weight, cluster = id,
             eps = 1e-11)
keep("longitudinal_cox", c(coef(fit), sqrt(diag(vcov(fit)))))

pooled <- mice::pool.scalar(c(-0.12, -0.08, -0.15, -0.1), c(0.04, 0.05, 0.045, 0.042)^2)
keep("pool.scalar", unlist(pooled[c("qbar", "t", "df", "fmi")]))
write.csv(do.call(rbind, rows), "summaries.csv", row.names = FALSE)
