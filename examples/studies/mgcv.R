# Additive mean fits by mgcv's gam with REML, for samples read from standard input.
suppressMessages(library(mgcv))
data <- read.csv(file("stdin"))
components <- function(rows) {
  terms <- predict(gam(y ~ s(x1) + s(x2), data = rows, method = "REML"), type = "terms")
  data.frame(fit_x1 = terms[, 1], fit_x2 = terms[, 2])
}
write.csv(do.call(rbind, lapply(split(data, data$sample), components)), row.names = FALSE)
