# Writes this folder's files with R's haven 2.5 and foreign 0.8, so that the readers are tested on
# what other programs write. The ratings are made up. Run it here: Rscript write.R
ratings <- data.frame(
  issuer = c("Société", "Société", "Škoda", "Škoda", "Škoda"),
  date = as.Date(c("2018-12-31", "2019-12-31", "2017-12-31", "2018-12-31", "2019-12-31")),
  rating = c("A", "BBB", "BB", "D", "D"),
  amount = c(0, 1.5, NA, -2, 1e6)
)
haven::write_sas(ratings, "haven.sas7bdat")
system("gzip -9nf haven.sas7bdat")
haven::write_xpt(ratings, "haven_5.xpt", version = 5, name = "ratings")
haven::write_xpt(ratings, "haven_8.xpt", version = 8)
haven::write_dta(ratings, "haven.dta")

timed <- transform(ratings, date = as.POSIXct(paste(date, "17:30"), tz = "UTC"))
haven::write_xpt(timed, "haven_times.xpt", version = 5, name = "ratings")
haven::write_dta(timed, "haven_times.dta")

# Stata's periods, with two codes that share the label D.
years <- as.numeric(format(ratings$date, "%Y"))
per_year <- c(tw = 52, tm = 12, tq = 4, th = 2)
for (form in c(names(per_year), "ty")) {
  counts <- if (form == "ty") years else (years - 1959) * per_year[[form]] - 1
  coded <- ratings
  coded$date <- structure(counts, format.stata = paste0("%", form))
  coded$rating <- haven::labelled(1:5, c(A = 1, BBB = 2, BB = 3, D = 4, D = 5))
  haven::write_dta(coded, paste0("haven_", form, ".dta"))
}

# Before its version 14, Stata has no Unicode.
plain <- transform(ratings, issuer = c("Societe", "Skoda")[c(1, 1, 2, 2, 2)], rating = factor(rating))
foreign::write.dta(plain, "foreign.dta")
