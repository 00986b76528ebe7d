# Writes the CSV files in this folder from R's survival package. Run it here: Rscript export.R
library(survival)

save <- function(table, name) write.csv(table, name, row.names = FALSE, quote = FALSE, na = "")

fixed <- c("futime", "status", "trt", "age", "sex")
subjects <- unique(pbcseq[c("id", fixed)])
subjects$age <- sprintf("%.17g", subjects$age) # R's default of 15 digits would round it
save(subjects, "pbc_subjects.csv")
save(pbcseq[setdiff(names(pbcseq), fixed)], "pbc_visits.csv")
save(rotterdam, "rotterdam.csv")
