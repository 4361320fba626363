# Computes the reference answers with R, from the data sets in data/.
#
#     Rscript tests/reference/make_references.R [folder]
#
# Run it from the repository's root. It needs sae, lme4, glmmTMB, metafor and jsonlite.

arguments <- commandArgs(trailingOnly = TRUE)
folder <- if (length(arguments)) arguments[1] else "tests/reference"
load <- function(name) read.csv(file.path("data", paste0(name, ".csv")))
save <- function(name, answers) {
  path <- file.path(folder, paste0(name, ".json"))
  old <- jsonlite::read_json(file.path("tests/reference", basename(path)))
  jsonlite::write_json(c(old["call"], answers), path, auto_unbox = TRUE, digits = NA, dataframe = "columns")
}
each <- function(methods, answer) sapply(methods, answer, simplify = FALSE)

area_level <- function(found) {
  fit <- found$est$fit
  list(
    beta = fit$estcoef$beta, se = fit$estcoef$std.error, refvar = fit$refvar,
    goodness = as.list(fit$goodness), eblup = drop(found$est$eblup), mse = found$mse
  )
}
unit_level <- function(found) {
  fit <- found$fit
  list(
    beta = unname(fit$fixed), se = unname(fit$summary$coefficients[, 2]), refvar = fit$refvar,
    errorvar = fit$errorvar, loglike = as.numeric(fit$loglike), eblup = found$eblup
  )
}

milk <- transform(load("milk"), var = SD^2)
save("fh_milk", each(c("REML", "ML", "FH"), function(method) {
  area_level(sae::mseFH(yi ~ as.factor(MajorArea), var, method, 1000, 1e-12, data = milk))
}))

# The adjusted likelihoods, maximised from their definitions.
adjusted <- function(D) {
  X <- model.matrix(~ as.factor(MajorArea), milk)
  each(c("reml-ll", "reml-yl", "ml-ll", "ml-yl"), function(method) {
    objective <- function(log_variance) {
      A <- exp(log_variance)
      w <- 1 / (A + D)
      value <- sum(log(w) - w * lm.wfit(X, milk$yi, w)$residuals^2) / 2
      if (startsWith(method, "reml")) value <- value - determinant(crossprod(X, w * X))$modulus / 2
      value + if (endsWith(method, "ll")) log(A) else log(atan(sum(A * w))) / length(w)
    }
    exp(optimize(objective, c(-15, 2), maximum = TRUE, tol = 1e-12)$maximum)
  })
}
save("fh_adjusted_milk", list(milk = adjusted(milk$var), flat = adjusted(9 * milk$var)))

corn <- load("cornsoybean")
counties <- load("cornsoybeanmeans")
means <- counties[c("CountyIndex", "MeanCornPixPerSeg", "MeanSoyBeansPixPerSeg")]
sizes <- counties[c("CountyIndex", "PopnSegments")]
model <- CornHec ~ CornPix + SoyBeansPix
answers <- each(c("REML", "ML"), function(method) {
  unit_level(sae::eblupBHF(model, County, meanxpop = means, popnsize = sizes, method = method, data = corn))
})
set.seed(1)
replicates <- as.integer(Sys.getenv("REPLICATES", "10000"))
invisible(capture.output(
  answers$bootstrap_mse <- sae::pbmseBHF(model, County, meanxpop = means, popnsize = sizes, B = replicates, data = corn)$mse
))
save("ner_corn", answers)

schools <- load("california_schools")
means <- aggregate(schools[c("meals", "ell", "col.grad")], schools["county"], mean)
sizes <- aggregate(schools["api00"], schools["county"], length)
found <- sae::eblupBHF(api00 ~ meals + ell + col.grad, county, means$county, means, sizes, data = subset(schools, srs == 1))
slopes <- lme4::lmer(api00 ~ I(meals / 100) + ell + (I(meals / 100) | county), schools)
save("ner_california", list(REML = unit_level(found), random_slope = list(
  beta = unname(lme4::fixef(slopes)), cov_re = matrix(lme4::VarCorr(slopes)$county, 2),
  errorvar = sigma(slopes)^2, loglike = as.numeric(logLik(slopes))
)))

sids <- load("nc_sids")
stabilised <- function(deaths, births) sqrt(1000) * (sqrt(deaths / births) + sqrt((deaths + 1) / births))
sids <- transform(sids, y = stabilised(sids74, births74), var = 1000 / births74)
pairs <- sapply(load("nc_sids_neighbours"), match, sids$county)
W <- matrix(0, nrow(sids), nrow(sids))
W[rbind(pairs, pairs[, 2:1])] <- 1
save("sfh_nc_sids", each(c("REML", "ML"), function(method) {
  found <- sae::mseSFH(y ~ 1, var, W / rowSums(W), method, 1000, 1e-10, data = sids)
  c(area_level(found), rho = found$est$fit$spatialcorr)
}))

both <- with(sids, data.frame(
  county, period = factor(rep(c(74, 79), each = length(county))),
  y = c(y, stabilised(sids79, births79)), var = 1000 / c(births74, births79),
  x = c(nonwhite74 / births74, nonwhite79 / births79)
))
save("mfh_nc_sids", each(c("REML", "ML"), function(method) {
  fit <- metafor::rma.mv(
    y, var, mods = ~ 0 + period + period:x, random = ~ period | county, struct = "UN", method = method, data = both
  )
  list(beta = drop(unname(fit$beta)), se = fit$se, Psi = unname(fit$G))
}))

tokyo <- load("tokyo_mortality")
conjugate <- function(fit, nu) {
  list(beta = unname(glmmTMB::fixef(fit)$cond), nu = nu, loglike = as.numeric(logLik(fit)))
}
normal <- function(fit) list(beta = unname(lme4::fixef(fit)), sigma2_v = lme4::VarCorr(fit)[[1]][1])
deaths <- deaths ~ professional + unemployed + offset(log(expected))
infants <- cbind(sids74, births74 - sids74) ~ I(nonwhite74 / births74)
# The count has variance mean·(1 + expected/nu), which is nbinom1 with an offset in its dispersion.
gamma <- glmmTMB::glmmTMB(deaths, tokyo, glmmTMB::nbinom1, dispformula = ~ offset(log(expected)))
beta <- glmmTMB::glmmTMB(infants, sids, glmmTMB::betabinomial)
tokyo$row <- seq_len(nrow(tokyo))
save("counts", list(
  poisson_gamma_tokyo = conjugate(gamma, exp(-unname(glmmTMB::fixef(gamma)$disp))),
  beta_binomial_sids = conjugate(beta, sigma(beta)),
  poisson_glmm_tokyo = normal(lme4::glmer(update(deaths, ~ . + (1 | row)), tokyo, poisson, nAGQ = 25)),
  binomial_glmm_sids = normal(lme4::glmer(update(infants, ~ . + (1 | county)), sids, binomial, nAGQ = 25))
))
