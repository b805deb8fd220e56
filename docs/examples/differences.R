# R's side of the differences in docs/translations.md. Run it from the root of the repository:
#     Rscript docs/examples/differences.R
library(survival)
options(digits = 6, warn = 1)

load_data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
show <- function(value) {
  cat("\n>", deparse1(substitute(value)), "\n")
  tryCatch(print(value), error = function(e) cat("Error:", conditionMessage(e), "\n"))
}
veteran <- load_data("veteran")
veteran$whole <- 1 + seq_len(nrow(veteran)) %% 3
veteran$fractional <- veteran$whole / 1.7
model <- Surv(time, status) ~ karno + age

# Data
show(survfit(Surv(c(1, 1 + 5e-9, 2)) ~ 1)$n.event)
show(survfit(Surv(1:3 * 1e-9) ~ 1)$n.event)
show(coef(coxph(Surv(time - 10, status) ~ karno, veteran)))
show(coxph(Surv(c(0, 0, 0, 2, 0), c(1, 2, 3, 2, 4), rep(1, 5)) ~ c(1, 0, 1, 0, 0))$n)
show(coxph(model, veteran, weights = whole - 1))
show(coef(coxph(Surv(time, status) ~ karno + I(2 * karno), veteran)))
show(coef(summary(coxph(Surv(1:6) ~ c(1, 1, 1, 0, 0, 0)))))

# Curves and rank tests
show(summary(survfit(Surv(time, status) ~ 1, veteran), times = 100))
level <- survfit(Surv(c(1, 2, 3, 10), c(1, 1, 0, 0)) ~ 1)
show(level$time)
show(summary(level, rmean = 12)$table)
show(quantile(level, 0.5)$quantile)
show(summary(level, times = 12, extend = TRUE)$surv)
cox <- coxph(model, veteran)
show(summary(survfit(cox, data.frame(karno = 60, age = 60)), times = 2000, extend = TRUE)$surv)
alike <- data.frame(time = c(rbind(5, 6:25)), pair = rep(1:20, each = 2))
show(summary(survfit(Surv(time) ~ 1, alike, cluster = pair), times = 5))
cgd <- load_data("cgd")
show(survfit(Surv(start, stop, status) ~ treat, cgd, id = id))
cosmesis <- subset(load_data("breast_cosmesis"), chemo == 0)
cosmesis$lower[cosmesis$lower == 0] <- NA
show(summary(survfit(Surv(lower, upper, type = "interval2") ~ 1, cosmesis), times = c(12, 30, 39)))
show(survdiff(Surv(start, stop, status) ~ treat, cgd))
show(survdiff(Surv(time, status) ~ celltype, veteran, rho = 1))

# Models
show(c(predict(cox)[1], nobs = nobs(cox), BIC = BIC(cox)))
aft <- survreg(model, veteran)
show(predict(aft, data.frame(karno = 60, age = 60)))
weighted <- survreg(model, veteran, weights = fractional)
show(sqrt(vcov(weighted)[1, 1]))
show(sqrt(vcov(update(weighted, robust = TRUE))[1, 1]))
show(sqrt(sum((veteran$fractional * resid(weighted, "dfbeta")[, 1])^2)))

# Residuals and checks
show(head(resid(cox, "schoenfeld"), 3))
exact <- coxph(model, veteran, ties = "exact")
show(resid(exact)[1])
show(resid(exact, "score"))
show(c(resid(aft)[1], resid(aft, "deviance")[1], resid(aft, "dfbeta")[1, 4]))
for (g in c("km", "rank", "log", "identity")) show(cox.zph(coxph(model, veteran, weights = whole), g))
show(cox.zph(coxph(Surv(time, status) ~ trt + risk, load_data("retinopathy"), cluster = id)))
set.seed(1)
late <- data.frame(entry = 50, time = 50 + 10 * rweibull(400, c(0.8, 3)), status = 1, x = 0:1)
show(cox.zph(coxph(Surv(entry, time, status) ~ x, rbind(late, c(40, 45, 1, 0)))))
rats <- subset(load_data("rats"), sex == "f")
show(concordance(coxph(Surv(time, status) ~ rx + strata(litter), rats, cluster = litter)))
show(concordance(coxph(Surv(time, status) ~ rx + strata(litter), rats)))

# Frailty
kidney <- load_data("kidney")
shared <- coxph(Surv(time, status) ~ age + female + frailty(id), kidney)
show(concordance(shared)$concordance)
show(resid(shared)[1])
show(cox.zph(shared, "log"))
