# Writes three and a half days in each of difftime's units: Rscript make_durations.R
span <- as.difftime(3.5, units = "days")
known <- c("secs", "mins", "hours", "days", "weeks")
columns <- lapply(setNames(known, known), function(unit) `units<-`(span, unit))
saveRDS(as.data.frame(columns), "durations.rds")
