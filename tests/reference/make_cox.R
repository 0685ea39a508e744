# Writes cox.json. Run it from this folder, with the packages survival, mets and jsonlite.
library(survival)
file <- function(name) read.csv(paste0("../../jaxcop/datasets/", name, ".csv"))
gus <- transform(file("mgus2"), dead = cause == 2, count = 1 + id %% 3, part = 0.5 + id %% 4 / 3, entry = etime * (id %% 5) / 8)
repeated <- gus[rep(seq_len(nrow(gus)), gus$count), ]
eyes <- file("retinopathy")
described <- function(fit, ...) c(list(estimate = unname(coef(fit)), se = sqrt(diag(fit$var)), loglik = fit$loglik[2]), list(...))
curve <- function(fit, at, times) {
  s <- summary(survfit(fit, newdata = at, conf.type = "log-log"), times = times)
  cbind(s$surv, s$lower, s$upper)
}
old <- data.frame(age = 80, sex = "M")
plain <- coxph(Surv(etime, dead) ~ age + sex, gus)
stratified <- coxph(Surv(entry, etime, dead) ~ age + strata(sex), gus, ties = "breslow")
curves <- survfit(plain, newdata = old, conf.type = "log-log")
states <- survfit(coxph(Surv(etime, factor(cause)) ~ age + sex, gus, id = id, ties = "breslow"), newdata = old)
pairs <- mets::twostageMLE(mets::phreg(Surv(futime, status) ~ risk + strata(trt) + cluster(id), eyes), data = eyes)
jsonlite::write_json(list(
  versions = sapply(c("survival", "mets"), function(x) format(packageVersion(x))),
  plain = described(plain, curve = curve(plain, old, c(12, 60, 120)), quantiles = sapply(quantile(curves, c(0.25, 0.5)), c),
                    restricted_mean = summary(curves, rmean = 120)$table[["rmean"]],
                    residuals = unname(gus$dead - resid(plain))[1:20],
                    statistic = 2 * (plain$loglik[2] - coxph(Surv(etime, dead) ~ age, gus)$loglik[2])),
  stratified = described(stratified, curve = curve(stratified, old, c(12, 60, 120))),
  robust = described(coxph(Surv(entry, etime, dead) ~ age * sex + offset(id / 2000), gus, cluster = id)),
  counts = described(coxph(Surv(etime, dead) ~ age + sex, repeated)),
  parts = described(coxph(Surv(etime, dead) ~ age + sex, gus, weights = part, robust = FALSE)),
  incidences = summary(states, times = c(60, 240))$pstate[, 1, 2:3],
  pairs = list(dependence = c(pairs$theta), se = sqrt(c(pairs$var.theta)))
), "cox.json", digits = 10, auto_unbox = TRUE)
