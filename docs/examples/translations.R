# The R side of docs/translations.md. Run it from the root of the repository:
#     Rscript docs/examples/translations.R
library(survival)
options(digits = 8)

load_data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
eyes <- load_data("retinopathy")
cgd <- load_data("cgd")
cosmesis <- load_data("breast_cosmesis")
cosmesis$lower[cosmesis$lower == 0] <- NA

show <- function(fit) {
  cat("\n", deparse1(fit$call), "\n")
  print(c(coef(fit)[1], se = sqrt(vcov(fit)[1, 1])))
  if (!is.null(fit$scale)) print(summary(fit)$table[, 1:2])
  if (!is.null(fit$history)) print(unlist(fit$history[[1]][c("theta", "c.loglik")]))
}
at_48 <- function(curve) {
  unlist(summary(curve, times = 48)[c("surv", "std.err", "lower", "upper")])
}

robust <- coxph(Surv(time, status) ~ trt, eyes, cluster = id)
show(robust)
show(coxph(Surv(start, stop, status) ~ treat, cgd, cluster = id))
show(coxph(Surv(time, status) ~ trt, eyes, ties = "exact"))
show(coxph(Surv(time, status) ~ trt + strata(id), eyes))
show(coxph(Surv(time, status) ~ trt + frailty(id), eyes))
show(coxph(Surv(time, status) ~ trt + frailty(id, sparse = FALSE, eps = 1e-10), eyes, outer.max = 50))
show(coxph(Surv(time, status) ~ trt + frailty(id, dist = "gaussian"), eyes))
show(survreg(Surv(time, status) ~ trt, eyes, cluster = id))
show(survreg(Surv(lower, upper, type = "interval2") ~ chemo, cosmesis))

at_48(survfit(Surv(time, status) ~ trt, eyes, cluster = id, conf.type = "log-log"))
survdiff(Surv(time, status) ~ trt, eyes)$chisq
survdiff(Surv(time, status) ~ trt + strata(id), eyes, rho = 1)$chisq

fit <- coxph(Surv(time, status) ~ trt + risk, eyes)
at_48(survfit(fit, data.frame(trt = 1, risk = 9), conf.type = "log-log"))
at_48(survfit(robust, data.frame(trt = 1), conf.type = "log-log"))
head(predict(fit, reference = "zero"))
tail(basehaz(fit, centered = FALSE), 1)
head(resid(fit, "deviance"))
cox.zph(fit)$table
unlist(concordance(fit)[c("concordance", "var")])
anova(coxph(Surv(time, status) ~ trt, eyes), fit)
nrow(survSplit(Surv(time, status) ~ ., eyes, cut = c(12, 24)))
unlist(concordance(coxph(Surv(time, status) ~ trt + risk, eyes[1:200, ]), newdata = eyes[201:394, ])[c("concordance", "var")])
