# mgcv's nearest model to a smooth density of wind direction: Poisson counts in 36 directions, by hour, month and
# seven classes of speed. Usage: Rscript smooth_wind.R ROWS.csv, with the columns direction, hour, month, speed and fold.
# It prints, for each fold held out, the seconds that the fit took and the sum of the log probabilities.
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1])
rows$direction <- rows$direction %% 360
directions <- seq(0, 350, 10)
knots <- list(direction = c(0, 360), hour = c(0, 24), month = c(0.5, 12.5))

for (held_out in sort(unique(rows$fold))) {
  kept <- rows$fold != held_out
  edges <- unique(c(-Inf, quantile(rows$speed[kept], 1:6 / 7), Inf))
  class <- cut(rows$speed, edges)
  rows$knots <- tapply(rows$speed[kept], class[kept], mean)[class]
  cell <- interaction(rows$hour, rows$month, class, drop = TRUE)
  cells <- rows[match(levels(cell), cell), c("hour", "month", "knots")]
  counts <- table(cell[kept], factor(rows$direction[kept], directions))
  table <- cbind(cells[rep(seq_len(nrow(cells)), 36), ], direction = rep(directions, each = nrow(cells)))
  table$count <- as.vector(counts)
  table$total <- rep(rowSums(counts), 36)

  seconds <- system.time(fit <- bam(
    count ~ offset(log(total)) + s(direction, bs = "cc", k = 16) +
      ti(direction, hour, bs = "cc", k = c(10, 6)) + ti(direction, month, bs = "cc", k = c(10, 6)) +
      ti(direction, hour, month, bs = "cc", k = c(8, 4, 4)) + ti(direction, knots, bs = c("cc", "cr"), k = c(10, 4)),
    family = poisson, data = table[table$total > 0, ], knots = knots, discrete = TRUE
  ))[["elapsed"]]

  rates <- matrix(exp(predict(fit, transform(table, total = 1))), nrow(cells))
  chances <- (rates / rowSums(rates))[cbind(as.integer(cell), match(rows$direction, directions))]
  cat(seconds, sum(log(chances[!kept])), "\n")
}
