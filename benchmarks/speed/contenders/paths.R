# One path by glmnet: Rscript paths.R FOLDER N_SAMPLES GROUP_WEIGHT. Requests and files are those of paths.py.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
n <- as.integer(arguments[2])
X <- read("../X.f64")
dim(X) <- c(n, length(X) / n)
y <- matrix(read("y.f64"), n)
alphas <- read("alphas.f64") * as.numeric(arguments[3])
family <- if (ncol(y) == 1) "gaussian" else "mgaussian"
glmnet.control(fdev = 0, devmax = 1)

input <- file("stdin", "r")
cat("timed 0 0\n")
while (length(line <- readLines(input, 1))) {
  request <- as.numeric(strsplit(line, " ")[[1]])
  time <- system.time(fit <- glmnet(
    X, drop(y), family, lambda = alphas[seq_len(request[2])], thresh = request[1], maxit = 1e8,
    standardize = FALSE, intercept = FALSE
  ))
  coef <- summary(if (ncol(y) == 1) fit$beta else do.call(rbind, fit$beta))
  writeBin(c(coef$j - 1, coef$i - 1, coef$x), file.path(folder, "coef.f64"))
  cat("timed", time[["elapsed"]], time[["user.self"]] + time[["sys.self"]], "\n")
}
