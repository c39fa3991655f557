# 200 local linear medians by quantreg, for data read from standard input.
# Prints each method's name, its seconds, and its estimates.
suppressMessages(library(quantreg))
data <- read.csv(file("stdin"))
data <- data[order(data$x), ]
x <- data$x
y <- data$y
points <- seq(0.1, 0.9, length.out = 200)
h <- 0.1
first <- findInterval(points - h, x) + 1
last <- findInterval(points + h, x)

for (name in c("rq.fit.br", "rq.fit.fnb")) {
  solver <- get(name)
  seconds <- system.time(fits <- sapply(seq_along(points), function(g) {
    rows <- first[g]:last[g]
    u <- (x[rows] - points[g]) / h
    w <- (1 - u^2)^2
    suppressWarnings(solver(cbind(w, w * u), w * y[rows], tau = 0.5))$coefficients[1]
  }))[["elapsed"]]
  cat(name, seconds, sprintf("%.17g", fits), "\n")
}
# lprq has a Gaussian kernel and uses every row at every point: its fits differ, and are slow.
if (length(x) <= 10000) {
  cat("lprq", system.time(lprq(x, y, h = h / 2.623, m = 200))[["elapsed"]], "\n")
}
