# Times one R peer on a CSV file from baseline_cases.registry, model fits and standard errors included.
# Usage: Rscript peers.R riskRegression|mets FILE.csv
# Prints one line of JSON: the seconds, and event 1's risk difference at five years with its error.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- match.arg(arguments[1], c("riskRegression", "mets"))
suppressPackageStartupMessages({
  library(survival); library(prodlim); library(peer, character.only = TRUE)
})
data <- transform(read.csv(arguments[2]), arm = factor(arm))
covariates <- paste0("x", 1:12, collapse = " + ")
model <- function(start) as.formula(paste(start, covariates), env = globalenv())

fits <- list(
  riskRegression = function() {
    fit <- ate(model("Hist(time, status) ~ arm +"), treatment = model("arm ~"),
               censor = model("Surv(time, status == 0) ~ arm +"), data = data, times = 1825,
               cause = 1, estimator = "AIPTW", se = TRUE, verbose = FALSE)
    c(fit$diffRisk$estimate, fit$diffRisk$se)
  },
  # Its censoring model takes strata only, so it is Kaplan-Meier within arm.
  mets = function() {
    fit <- binregATE(model("Event(time, status) ~ arm +"), data, cause = 1, time = 1825,
                     treat.model = model("arm ~"), cens.model = ~ strata(arm))
    c(fit$difriskDR, fit$se.difriskDR)
  }
)
seconds <- system.time(difference <- fits[[peer]]())[["elapsed"]]
cat(sprintf('{"peer": "%s", "version": "%s", "seconds": %.3f, "difference": %.6f, "se": %.6f}\n',
            peer, packageVersion(peer), seconds, difference[1], difference[2]))
