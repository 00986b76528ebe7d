# Writes the generated data and R's values that the baseline tests compare with.
# Run from this directory: Rscript make_baseline.R
suppressPackageStartupMessages({
  library(survival); library(prodlim); library(riskRegression); library(nnet); library(jsonlite)
})
set.seed(20240101)

generate <- function(n, arms) {
  x <- round(rnorm(n), 3)
  z <- rbinom(n, 1, 0.4)
  site <- sample(c("a", "b", "c"), n, replace = TRUE)
  arm <- rbinom(n, arms - 1, plogis(0.6 * x - 0.5 * z + 0.1))
  waits <- cbind(
    rexp(n, 0.10 * exp(0.3 * x - 0.3 * z)),
    rexp(n, 0.12 * exp(0.5 * x + 0.4 * z - 0.4 * arm)),
    rexp(n, 0.08 * exp(-0.3 * x + 0.2 * arm))
  )
  data.frame(time = round(apply(waits, 1, min), 8), status = apply(waits, 1, which.min) - 1,
             arm, x, z, site)
}
stored <- function(data, file) {
  write.csv(data, file, row.names = FALSE, quote = FALSE)
  read.csv(file)
}
untied <- stored(generate(300, 2), "untied.csv")
tied <- stored(transform(generate(240, 3), time = ceiling(time * 2) / 2,
                         u = round(runif(240, 0.5, 2.5), 2), family = sample(80, 240, TRUE)),
               "tied.csv")
times <- c(2, 4)
values <- list(versions = sapply(c("survival", "prodlim", "riskRegression"),
                                 function(name) format(packageVersion(name)), simplify = FALSE))

# Risks by riskRegression::ate, with every model fitted over both arms.
data <- transform(untied, arm = factor(arm))
event <- CSC(Hist(time, status) ~ arm + x + z, data, ties = "breslow")
treatment <- glm(arm ~ x + z, binomial, data, control = list(epsilon = 1e-14))
censor <- coxph(Surv(time, status == 0) ~ arm + x + z, data, ties = "breslow", x = TRUE, y = TRUE)
values$ate <- do.call(rbind, lapply(1:2, function(cause) {
  fit <- ate(event, treatment = treatment, censor = censor, data = data, times = times,
             cause = cause, estimator = c("Gformula", "IPTW", "AIPTW"), verbose = FALSE)
  with(as.data.frame(fit$meanRisk), data.frame(estimator, cause, treatment, time, estimate, se))
}))

# Aalen-Johansen on tied times: prodlim's risks and jackknife, survival's robust standard errors.
curves <- summary(survfit(Surv(time, factor(status)) ~ arm, tied, weights = u, id = seq_along(u)),
                  times = times)
values$crude <- list(risk = curves$pstate[, -1], se = curves$std.err[, -1])
pooled <- prodlim(Hist(time, status) ~ 1, tied)
values$pseudo <- unname(unclass(jackknife(pooled, times = 4, cause = 1))[, 1])

# Weighting without covariates should be Aalen-Johansen. On tied times riskRegression's is not.
pair <- transform(subset(tied, arm != 2), arm = factor(arm))
censor <- coxph(Surv(time, status == 0) ~ strata(arm), pair, ties = "breslow", x = TRUE, y = TRUE)
fit <- ate(c("time", "status"), treatment = glm(arm ~ 1, binomial, pair), censor = censor,
           data = pair, times = 4, cause = 1, estimator = "IPTW", se = FALSE, verbose = FALSE)
plain <- predict(prodlim(Hist(time, status) ~ arm, pair), times = 4, cause = 1,
                 newdata = data.frame(arm = levels(pair$arm)))
values$tied_weighting <- list(ate = fit$meanRisk$estimate, prodlim = unname(unlist(plain)))

# A weighted, stratified Cox model on tied times.
cox <- coxph(Surv(time, status == 1) ~ x + z + strata(site), tied, weights = u, ties = "breslow",
             robust = TRUE, control = coxph.control(eps = 1e-11))
base <- basehaz(cox, centered = FALSE)
values$cox <- list(beta = unname(coef(cox)), robust = unname(sqrt(diag(cox$var))),
                   naive = unname(sqrt(diag(cox$naive.var))),
                   hazard = as.vector(tapply(base$hazard, base$strata, max)))

zph <- cox.zph(coxph(Surv(time, status == 1) ~ factor(arm) + x + z + strata(site), tied,
                     ties = "breslow", control = coxph.control(eps = 1e-11)))
values$schoenfeld <- data.frame(unname(zph$table))
names(values$schoenfeld) <- c("statistic", "df", "p")
null <- coxph(Surv(time, status == 1) ~ x + z, tied, ties = "breslow")
values$score_test <- unname(null$score)

# Hazard ratios between three arms: crude, with stabilised weights, and on (start, stop] rows.
propensity <- fitted(multinom(arm ~ x + z, tied, weights = u, trace = FALSE, reltol = 1e-15))
own <- propensity[cbind(seq_len(nrow(tied)), tied$arm + 1)]
stabilised <- as.vector(tapply(tied$u, tied$arm, sum) / sum(tied$u))[tied$arm + 1] / own
ratios <- function(outcome, w) {
  fit <- coxph(outcome ~ factor(tied$arm), weights = w, cluster = tied$family)
  list(log_ratio = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}
values$hazard_ratios <- with(tied, list(
  crude = ratios(Surv(time, status == 1), u),
  weighted = ratios(Surv(time, status == 1), u * stabilised),
  late_entry = ratios(Surv(floor(time * z / 2) - 0.5, time, status == 1), u)
))

# Standardised differences (Austin 2009), before and after inverse probability weighting.
e <- fitted(treatment)
w <- ifelse(untied$arm == 1, 1 / e, 1 / (1 - e))
standardised <- function(v, w, variance) {
  means <- sapply(0:1, function(a) weighted.mean(v[untied$arm == a], w[untied$arm == a]))
  diff(means) / sqrt(mean(tapply(v, untied$arm, variance)))
}
binary <- function(v) mean(v) * (1 - mean(v))
values$balance <- lapply(list(before = rep(1, 300), after = w), function(w)
  c(standardised(untied$x, w, var), standardised(untied$z, w, binary)))

write_json(values, "baseline.json", digits = 12, auto_unbox = TRUE, dataframe = "columns",
           pretty = TRUE)
