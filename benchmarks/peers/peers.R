# The R contenders: Rscript peers.R PACKAGE FOLDER. See __init__.py for the protocol.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
folder <- arguments[2]
job <- jsonlite::fromJSON(file.path(folder, "job.json"))
read <- function(name) {
  path <- file.path(folder, paste0(name, ".csv"))
  if (file.exists(path)) read.csv(path)
}
units <- read("sample"); means <- read("means"); census <- read("census"); edges <- read("edges")
covariates <- grep("^x", names(units), value = TRUE)
model <- reformulate(covariates, "y")
settings <- job$options

if (!is.null(edges)) {
  proximity <- matrix(0, max(units$area) + 1, max(units$area) + 1)
  proximity[as.matrix(edges) + 1] <- 1
  proximity <- proximity / rowSums(proximity)
}
indicators <- list(
  headcount = function(y) mean(y < settings$line),
  gini = function(y) sum((2 * seq_along(y) - length(y) - 1) * sort(y)) / (length(y) * sum(y))
)

run <- switch(job$kind,
  fh = function() with(mseFH(model, D, data = units), c(est$eblup, mse)),
  ner = function() predict(lmer(update(model, ~ . + (1 | area)), units), means),
  ner_bootstrap = function() {
    pbmseBHF(model, dom = area, meanxpop = means[c("area", covariates)],
             popnsize = means[c("area", "N")], B = settings$replicates, data = units
    )$est$eblup -> found
    found$eblup[order(found$domain)]
  },
  rhner = function() {
    x <- model.matrix(model, units)
    sizes <- as.vector(table(units$area))
    # Its MSE refits once a replicate after one fit, which is counted as a replicate.
    mseRHNERM(units$y, x, sizes, rowsum(x, units$area) / sizes, B = settings$replicates - 1)
    function() RHNERM(units$y, x, sizes, rowsum(x, units$area) / sizes)$EB
  },
  spatial = function() with(mseSFH(model, D, proximity, data = units), c(est$eblup, mse)),
  spatial_bootstrap = function() {
    pbmseSFH(update(model, ~ . - 1), D, proximity, B = settings$replicates, data = units)$est$eblup
  },
  spatiotemporal = function() {
    units$variance <- units$D
    eblupSTFH(model, nrow(proximity), max(units$time) + 1, variance, proximity, data = units)$eblup
  },
  ebp = function() {
    shared <- list(model, dom = quote(area), selectdom = sort(unique(census$area)),
                   Xnonsample = census[c("area", covariates)], MC = settings$draws, data = units,
                   constant = settings$shift, indicator = indicators[[settings$indicator]])
    if (settings$replicates == 0) return(do.call(ebBHF, shared)$eb$eb)
    do.call(pbmseebBHF, c(shared, B = settings$replicates))$est$eb$eb
  }
)

# R compiles little, so a run of over ten seconds is not repeated.
set.seed(0)
seconds <- system.time(answer <- run())[["elapsed"]]
if (seconds < 10) seconds <- min(seconds, system.time(run())[["elapsed"]])
if (is.function(answer)) answer <- answer()
peak <- NaN
if (file.exists("/proc/self/status")) {
  peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
}
writeLines(format(c(seconds, peak / 1024, answer), digits = 15), file.path(folder, "answer.txt"))
