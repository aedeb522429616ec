expect_same_design <- function(formula, data = boston) {
  expected <- model.matrix(formula, data)
  found <- design_matrix(fed_quantile(formula), data)
  testthat::expect_identical(colnames(found), colnames(expected), info = deparse1(formula))
  testthat::expect_equal(c(found), c(expected), tolerance = 1e-10, info = deparse1(formula))
}

bs <- splines::bs
ns <- splines::ns

# Spelled as R names them when the broadcast comes from a file.
usual <- c(
  sbp ~ age + bmi + sex + clinic + smoker,
  sbp ~ 0 + sex + clinic,
  sbp ~ smoker + age - 1,
  sbp ~ age * sex + clinic:bmi,
  sbp ~ sex:clinic + smoker:age,
  sbp ~ (age + sex + clinic)^2 - age:sex,
  sbp ~ sex / age,
  sbp ~ sex + age %in% sex,
  sbp ~ clinic + (age + bmi) %in% clinic,
  sbp ~ `waist (cm)` * sex + f.21001.0.0 + log(`waist (cm)`),
  log(sbp) ~ log2(age) + log10(bmi) + log1p(dose) + sqrt(age) + exp(f.21001.0.0) + abs(bmi - 27),
  sbp / 10 ~ I(age^2) + I(bmi / age^2) + I((age - 50) / 10) + I(-bmi^2 * 0.1) + I(age^(-1)),
  sbp ~ I(age >= 65) + I(age > 30 & sex == "Male") + I(!smoker | bmi < 25) + I(smoker * age),
  sbp ~ factor(dose) * age + factor(smoker),
  sbp ~ relevel(factor(dose), ref = "10") + relevel(factor(clinic), ref = "west"),
  sbp ~ scale(age) + scale(bmi, scale = FALSE):sex,
  sbp ~ poly(age, 3) + poly(bmi, 2, raw = TRUE):sex + poly(dose, 1),
  sbp ~ ns(age, df = 3, Boundary.knots = c(25, 75)),
  sbp ~ bs(age, knots = c(40, 60), degree = 2, Boundary.knots = c(10, 90)),
  sbp ~ ns(f.21001.0.0, knots = 0, Boundary.knots = c(-1, 1)),
  sbp ~ cut(age, breaks = c(-Inf, 40, 60.5, Inf)) * sex,
  sbp ~ cut(age, breaks = c(20, 50, 80), include.lowest = TRUE, right = FALSE),
  sbp ~ cut(bmi, breaks = c(0, 25, 30, 100), labels = c("lean", "heavy", "obese")),
  sbp ~ ifelse(smoker, age, -1) + pmin(bmi, 30) + pmax(age, bmi, 40),
  sbp ~ I(clinic %in% c("north", "west")) + I(dose %in% c(1, 10)) + age + offset(bmi),
  sbp ~ 1
)

test_that("the design is model.matrix's, with its names", {
  others <- c(
    sbp ~ as.factor(dose) + relevel(sex, "Female") + factor(grade, ordered = FALSE),
    sbp ~ splines::ns(age, 4, Boundary.knots = c(25, 75)) + stats::poly(bmi, degree = 2L),
    sbp ~ (age > 50) + I((bmi) * 1e-3) + I(bmi^-2 / 3L),
    sbp ~ . - grade - ill,
    log(sbp) ~ . - grade - ill + age:sex,
    eval(bquote(sbp ~ I(.(quote(age + bmi)) * .(1 / 3))))
  )
  for (formula in c(usual, others)) {
    expect_same_design(formula)
  }
  expect_same_design(sbp ~ .^2, boston[c("sbp", "age", "sex", "smoker")])
})

test_that("a translated formula gives R's names without the R formula", {
  for (formula in usual) {
    model <- fed_quantile(formula)
    model$spellings <- list()
    expect_identical(colnames(design_matrix(model, boston)), colnames(model.matrix(formula, boston)))
  }
})

test_that("random formulas match model.matrix", {
  withr::local_seed(1)
  variables <- c("age", "sex", "clinic", "smoker", "log(bmi)", "factor(dose)")
  for (attempt in 1:40) {
    parts <- sample(variables, 4)
    signs <- sample(c("+", "*", ":", "/", "-"), 3, TRUE)
    right <- sprintf("(%s + %s) %s %s %s %s", parts[1], parts[2], signs[1], parts[3], signs[2], parts[4])
    expect_same_design(as.formula(paste("sbp ~", right, sample(c("", "- 1"), 1))))
  }
})

test_that("unusual names and levels keep R's spelling and order", {
  odd <- boston[c("sbp", "age", "bmi")]
  names(odd) <- c("sbp", "Gr\u00f6\u00dfe", "True")
  odd$code <- rep_len(c("10", "9", "2"), nrow(odd))
  odd$town <- rep_len(c("Zurich", "aarau", iconv("K\u00f6ln", "UTF-8", "latin1")), nrow(odd))
  expect_same_design(sbp ~ . - code + factor(code), odd)
  expect_refusal(design_matrix(fed_quantile(sbp ~ code), odd), "numbers stored as text")
})

test_that("what has no exact translation is refused, with what to write", {
  degree <- 2
  expect_refusal(fed_quantile(sbp ~ pmin(age, 60, na.rm = TRUE)), "only variables")
  expect_refusal(fed_rank(Surv(age, ill, type = "left") ~ sex), "write Surv(time, time2, event)")
  expect_refusal(fed_quantile(sbp ~ poly(age, degree)), "write out the value of degree")
  expect_refusal(fed_quantile(sbp ~ poly(age, bmi, degree = 2)), "one variable")
  expect_refusal(fed_quantile(sbp ~ bs(age, intercept = TRUE, Boundary.knots = c(1, 99))), "one variable")
  expect_refusal(fed_quantile(sbp ~ boston$age), "column of the data")
  expect_refusal(fed_quantile(sbp ~ C(sex, contr.sum)), "treatment contrasts")
  expect_refusal(fed_quantile(sbp ~ relevel(sex, 2)), "in quotes")
  expect_refusal(fed_quantile(sbp ~ factor(dose, levels = c(10, 2, 1))), "one variable")
  expect_refusal(fed_quantile(sbp ~ log(age, 2)), "one variable")
  expect_refusal(fed_quantile(sbp ~ scale(age, 50)), "inside I()")
  expect_refusal(fed_quantile(sbp ~ cut(age, 3)), "write out the breaks")
  expect_refusal(fed_quantile(sbp ~ rank(age)), "Compute it as a column")
  expect_refusal(fed_quantile(sbp ~ age + (1 | clinic)), "site_specific")
  expect_refusal(fed_quantile(sbp ~ age %in% (sex + clinic)), "colon")
  expect_refusal(fed_quantile(~age), "outcome ~ predictors")
  expect_refusal(quick(fed_quantile(sbp ~ age^2), boston), "I(age^2)")
  expect_refusal(quick(fed_quantile(sbp ~ I(age^degree)), boston), "no column 'degree'")
  log <- function(x) x
  expect_refusal(fed_quantile(sbp ~ log(age)), "your own log()")
})

test_that("ordered factors and splines without boundary knots work, with a note", {
  expect_message(ranked <- quick(fed_quantile(sbp ~ age + grade), boston), "polynomial",
                 class = "fedstan_note")
  unordered <- quick(fed_quantile(sbp ~ age + factor(grade, ordered = FALSE)), boston)
  expect_equal(unname(coef(ranked)), unname(coef(unordered)))
  expect_named(coef(ranked), c("(Intercept)", "age", "grademid", "gradehigh"))
  expect_message(curved <- fed_quantile(sbp ~ ns(age, 3)), "percentiles", class = "fedstan_note")
  x <- design_matrix(curved, boston)
  ends <- unname(quantile(boston$age, c(0.05, 0.95)))
  expect_identical(colnames(x), colnames(model.matrix(sbp ~ ns(age, 3), boston)))
  expect_equal(c(x), c(model.matrix(sbp ~ ns(age, 3, Boundary.knots = ends), boston)), tolerance = 0.01)
})

test_that("contrasts other than treatment ones are refused", {
  summed <- boston
  contrasts(summed$sex) <- contr.sum(2)
  expect_refusal(quick(model, summed), "treatment contrasts")
  expect_same_design(sbp ~ factor(sex), summed)
  expect_refusal(quick(model, transform(boston, sex = addNA(sex))), "NA as a level")
  withr::local_options(contrasts = c("contr.sum", "contr.treatment"))
  expect_refusal(quick(model, boston), "options(contrasts")
  expect_same_design(sbp ~ grade)
})

test_that("a model does not carry the environment of its formula", {
  made <- local({
    rows <- rnorm(1e5)
    fed_quantile(sbp ~ age)
  })
  expect_lt(length(serialize(made, NULL)), 5000)
})
