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
model <- reformulate(c("1", covariates), "y")
settings <- job$options

if (!is.null(edges) && job$kind != "bym2") {
  proximity <- matrix(0, max(units$area) + 1, max(units$area) + 1)
  proximity[as.matrix(edges) + 1] <- 1
  proximity <- proximity / rowSums(proximity)
}
indicators <- list(
  headcount = function(y) mean(y < settings$line),
  gini = function(y) sum((2 * seq_along(y) - length(y) - 1) * sort(y)) / (length(y) * sum(y))
)

with_effects <- function(terms) reformulate(c(covariates, terms), "y")
by_lmer <- function(terms) {
  fit <- lmer(with_effects(terms), units)
  c(fixef(fit), sort(as.data.frame(VarCorr(fit))$vcov))
}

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
    mseRHNERM(units$y, x, sizes, rowsum(x, units$area) / sizes, B = settings$replicates)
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
  bym2 = function() {
    # mgcv takes no more coefficients than rows. So the field has a reduced rank, and the
    # estimated scale stands in for the independent effects.
    units$area <- factor(units$area)
    links <- split(edges$b + 1, factor(edges$a, levels(units$area)))
    field <- "s(area, bs = 'mrf', k = 500, xt = list(nb = links))"
    fit <- bam(reformulate(c(covariates, field), "y"), data = units, weights = 1 / D)
    as.vector(predict(fit, se.fit = TRUE)$fit)
  },
  nested = function() by_lmer("(1 | area/cluster)"),
  crossed = function() by_lmer(c("(1 | job)", "(1 | state/area)")),
  binomial = function() {
    fit <- glmmTMB(with_effects("(1 | state/area)"), units, binomial)
    c(fixef(fit)$cond, sort(unlist(VarCorr(fit)$cond)))
  },
  direct = function() {
    design <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = units)
    found <- svyby(~y, ~area, design, svymean)
    c(coef(found), SE(found)^2)
  },
  ebp = function() {
    shared <- list(model, dom = quote(area), selectdom = sort(unique(census$area)),
                   Xnonsample = census[c("area", covariates)], MC = settings$draws, data = units,
                   constant = settings$shift, indicator = indicators[[settings$indicator]])
    if (settings$replicates == 0) return(do.call(ebBHF, shared)$eb$eb)
    do.call(pbmseebBHF, c(shared, B = settings$replicates))$est$eb$eb
  }
)

# R compiles little, so a run of over five seconds is not repeated.
set.seed(0)
seconds <- system.time(answer <- run())[["elapsed"]]
if (seconds < 5) seconds <- min(seconds, system.time(run())[["elapsed"]])
if (is.function(answer)) answer <- answer()
peak <- NaN
if (file.exists("/proc/self/status")) {
  peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
}
writeLines(format(c(seconds, peak / 1024, answer), digits = 15), file.path(folder, "answer.txt"))
