# Writes the CSV files in this folder from R's survival package. Run it here: Rscript export.R
library(survival)

save <- function(table, name) write.csv(table, name, row.names = FALSE, quote = FALSE, na = "")

fixed <- c("futime", "status", "trt", "age", "sex")
subjects <- unique(pbcseq[c("id", fixed)])
subjects$age <- sprintf("%.17g", subjects$age) # R's default of 15 digits would round it
save(subjects, "pbc_subjects.csv")
save(pbcseq[setdiff(names(pbcseq), fixed)], "pbc_visits.csv")
save(rotterdam, "rotterdam.csv")

# `heart` has a row before a transplant and a row after it. `jasa` has the ages in years.
last <- heart[!duplicated(heart$id, fromLast = TRUE), ]
transplanted <- last$transplant == "1"
save(data.frame(
  id = last$id, futime = last$stop, death = last$event, age = sprintf("%.17g", jasa$age),
  surgery = last$surgery, year = sprintf("%.17g", last$year),
  transplant_day = ifelse(transplanted, last$start, NA), transplanted = as.integer(transplanted)
), "heart_subjects.csv")
save(data.frame(id = heart$id, day = heart$start, transplant = heart$transplant), "heart_visits.csv")
