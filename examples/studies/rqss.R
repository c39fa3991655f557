# Additive median fits by quantreg's rqss, for samples read from standard input.
# One penalty serves both components; it is chosen from a few by Schwarz's criterion.
suppressMessages(library(quantreg))
data <- read.csv(file("stdin"))
# Nearly equal covariate values make the penalty singular.
data[c("x1", "x2")] <- round(data[c("x1", "x2")], 2)
components <- function(rows) {
  fits <- lapply(c(0.25, 0.7, 2), function(penalty) {
    model <- bquote(y ~ qss(x1, lambda = .(penalty)) + qss(x2, lambda = .(penalty)))
    # The sparse solver's default working space is too small for some samples.
    space <- sfn.control(nsubmax = 1e6, tmpmax = 1e5, nnzlmax = 1e6, warn.mesg = FALSE)
    suppressWarnings(rqss(as.formula(model), data = rows, control = space))
  })
  best <- fits[[which.min(sapply(fits, AIC, k = -1))]]
  at <- function(k, x) approx(best$qss[[k]]$xyz[, 1], best$qss[[k]]$xyz[, 2], x, rule = 2)$y
  data.frame(fit_x1 = at(1, rows$x1), fit_x2 = at(2, rows$x2))
}
write.csv(do.call(rbind, lapply(split(data, data$sample), components)), row.names = FALSE)
