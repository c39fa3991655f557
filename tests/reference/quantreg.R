# Makes the CSV files beside it. Run it from this folder: Rscript quantreg.R
# The stored files come from quantreg 5.94.
library(quantreg)

set.seed(1)
n <- 250
x1 <- round(runif(n), 6)
x2 <- round(rnorm(n), 6)
w <- round(runif(n, 0.5, 3), 6)
y <- round(sin(5 * x1) + 0.5 * x2^2 + (0.2 + x1) * rt(n, 3), 6)
write.csv(data.frame(x1, x2, w, y), "sample.csv", row.names = FALSE)

levels <- c(0.1, 0.5, 0.75)

# Local linear fits in x1 with the Gaussian kernel.
curves <- do.call(rbind, lapply(levels, function(q) {
  fit <- lprq(x1, y, h = 0.08, tau = q, m = 9)
  data.frame(q, x1 = fit$xx, fit = fit$fv, slope = fit$dv)
}))
write.csv(curves, "lprq.csv", row.names = FALSE)

# Weighted local quadratic fits in both variables with the quartic kernel.
quartic <- function(u) pmax(1 - u^2, 0)^2
surface <- expand.grid(x1 = c(0.2, 0.5, 0.8), x2 = c(-0.7, 0.6), q = levels)
surface[c("fit", "slope1", "slope2")] <- t(apply(surface, 1, function(at) {
  a <- x1 - at[["x1"]]
  b <- x2 - at[["x2"]]
  k <- w * quartic(a / 0.4) * quartic(b / 1.5)
  fit <- rq(y ~ a + b + I(a^2) + I(a * b) + I(b^2), at[["q"]], weights = k, subset = k > 0)
  coef(fit)[1:3]
}))
write.csv(surface, "surface.csv", row.names = FALSE)
