# Rscript hhh4.R FOLDER SAMPLES CORES: Poisson fits of the samples that against_r.py has written.
# It writes their estimates there, and prints the seconds that the fits took.
suppressMessages(library(surveillance))
given <- commandArgs(TRUE)
read <- function(name) unname(as.matrix(read.table(file.path(given[1], name))))
rows <- read("samples.txt")
neighbours <- read("neighbours.txt")
count <- as.integer(given[2])
samples <- split.data.frame(rows, rep(seq_len(count), each = nrow(rows) / count))

by_series <- ~ -1 + fe(1, unitSpecific = TRUE)
control <- list(
  end = list(f = addSeason2formula(by_series, S = 1, period = 52)),
  ar = list(f = by_series),
  ne = list(f = ~1, weights = neighbours),
  family = "Poisson"
)
fit <- function(y) {
  found <- hhh4(sts(y, frequency = 52, neighbourhood = neighbours), control)
  c(found$convergence, coef(found)[grep("^(ar|ne)", names(coef(found)))])
}
seconds <- system.time(fits <- parallel::mclapply(samples, fit, mc.cores = as.integer(given[3])))
write.table(do.call(rbind, fits), file.path(given[1], "hhh4.txt"), row.names = FALSE, col.names = FALSE)
cat(seconds[["elapsed"]])
