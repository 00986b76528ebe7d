# Writes formulas.tsv: a small table, and R's model matrix of each formula on it, a column a line.
# Run from the repository's root: Rscript tests/reference/make_formulas.R
library(splines)
set.seed(1)
n <- 24
d <- data.frame(
  age = sample(40:79, n), bmi = round(rnorm(n, 27, 4), 1), x = round(rnorm(n), 2),
  k = rep(c(0, 2, 5), 8), smoker = rbinom(n, 1, 0.5), site = sample(rep(c("a", "b", "c"), 8)),
  alk.phos = round(runif(n, 1, 9), 1), `my dose` = sample(0:3, n, TRUE), check.names = FALSE
)
formulas <- c(
  "I(age > 60 & smoker == 1) + I(age > 60 | bmi > 30 & smoker == 0)",
  "I(!age > 60 & !smoker) + I(!site %in% c('a', 'b') | k != 2)",
  "I(-x^2) + I(2^-x) + I(2^x^2) + I(-age %% 7) + I(2 * age %% 7) + I(3 * age %/% 10)",
  "I(age ** 2 / 1e3 - 1L) + I((age > 60) == TRUE) + I((x < -.5) == F) + I(k %in% 1:4)",
  "(age > 60) * site + (age > 50 & bmi < 28)",
  "(age + bmi + site)^2 - age:bmi",
  "site / age - 1",
  "log(alk.phos, 2) + log(age, base = 10) + log2(bmi) + log10(bmi) + log1p(`my dose`)",
  "abs(x) + sign(x) + floor(x) + ceiling(x) + trunc(x * 3) + round(x, 1) + round(age / 2)",
  "expm1(x) + plogis(x) + qlogis(age / 100) + asinh(x) + tanh(x) + sin(pi * x) + cos(x)",
  "pmin(age, 60) + pmax(age - 60, 0, bmi - 25) + xor(smoker, x > 0)",
  "ifelse(`my dose` > 0, log(`my dose`), -1) + ifelse(test = x > 0, no = age, yes = bmi)",
  "ifelse(age > 65, 'old', ifelse(age > 50, 'middle', 'young')) + ifelse(site == 'a', 'b', site)",
  "factor(k) + as.factor(smoker):x",
  "factor(k, levels = c(5, 0, 2)) + factor(site, labels = c('z', 'y', 'z'))",
  "relevel(factor(site), ref = 'c') + relevel(factor(k), 2)",
  "as.numeric(factor(k)) + as.numeric(as.character(factor(k))) + as.integer(bmi)",
  "as.numeric(age > 60) + as.logical(k) + as.numeric(cut(age, c(0, 10, 60, Inf)))",
  "cut(age, c(0, 10, 50, 65, Inf)) + cut(k, c(0, 2, 5), include.lowest = TRUE)",
  "cut(k, breaks = c(-Inf, 2, 9), right = FALSE, labels = c('low', 'high')) + cut(bmi, 3)",
  "cut(age, quantile(age, 0:4 / 4), include.lowest = TRUE) + cut(age, seq(20, 80, by = 20))",
  "interaction(site, smoker) + as.numeric(interaction(smoker, k))",
  "scale(age) + scale(bmi, scale = FALSE) + scale(x, center = FALSE) + scale(k, 1, 2)",
  "I((age - mean(age)) / sd(age)) + I(bmi > median(bmi)) + I(x > quantile(x, 0.8))",
  "I((x - min(x)) / max(bmi, na.rm = TRUE))",
  "poly(age, 3) + poly(x, degree = 2, raw = TRUE):smoker + poly(bmi)",
  "ns(age, 3) + splines::ns(bmi, df = 2):x + ns(x)",
  "ns(age, knots = c(55, 65)) + ns(bmi, knots = 27, Boundary.knots = c(24, 30))",
  "ns(age, df = 4, Boundary.knots = c(45, 75)) + ns(x, knots = quantile(x, c(0.3, 0.6)))",
  "0 + ns(age, 4, intercept = TRUE)",
  "bs(age) + bs(bmi, 5) + bs(x, knots = 0, degree = 1)",
  "0 + bs(age, df = 5, degree = 2, intercept = TRUE, Boundary.knots = c(30, 90))"
)
line <- function(...) paste(c(...), collapse = "\t")
lines <- vapply(names(d), function(name) line("data", name, d[[name]]), "")
for (text in formulas) {
  frame <- suppressWarnings(model.frame(as.formula(paste("~", text)), d, drop.unused.levels = TRUE))
  m <- model.matrix(attr(frame, "terms"), frame)
  stopifnot(nrow(m) == n)
  lines <- c(lines, line("formula", text), apply(signif(m, 10), 2, function(v) line("column", v)))
}
writeLines(lines, "tests/reference/formulas.tsv")
