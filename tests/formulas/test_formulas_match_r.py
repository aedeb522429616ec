import itertools

import numpy as np
import pandas as pd

from fedstan.formulas.encode import code_predictors, code_target

SAME_IN_R = [
    "age + sex + city", "age * sex", "sex * city", "city:sex", "0 + city:sex", "age:sex", "age + age:city",
    "sex + sex:city", "city - 1", "age + sex + city - 1", "-1 + age:sex + city", "0 + age:sex + bmi:city",
    "(age + sex + city)^2", "(age + bmi + g + sex)^3", "age * sex * city - age:sex:city", "city / age",
    "(sex + city) / age", "(age + bmi) * (sex + city)", "sex:age + bmi + age", "smoker * age", "0 + smoker",
    "age:smoker", "I(age > 50) * bmi", "I(age^2) + I(-bmi^2 + 2 * age) + I(2^g) + I(age^-1)",
    "I(age > 40 & bmi < 30 | g == 2)", "I(!smoker & age >= 50)", "I(sex == 'Male') + I('Bern' != city)",
    "I((age > 50) * (age - 50))", "log(age) + log2(bmi) + log10(age + 1) + log1p(g) + sqrt(abs(bmi - 27))",
    "exp(g)", "scale(age) + scale(log(bmi))", "poly(age, 4) * sex", "poly(age, 2):poly(bmi, 2)",
    "poly(bmi, 3, raw=TRUE)", "age:sex + age:city", "age:bmi + age:sex", "1", "0 + age + 1", "age + -1",
    ". - id - ill",
]  # fmt: skip
TRANSLATED = {
    # R would refit a nested scale() on the new rows.
    "I(scale(age)^2)": "I(((age - mean(target$age)) / sd(target$age))^2)",
    "C(g) * sex": "factor(g) * sex",
    "C(city, ref='Genève'):age + age": "relevel(factor(city), 2):age + age",
    "0 + C(g, ref=2)": "0 + relevel(factor(g), '2')",
    "center(age) + np.log(bmi) + I(g**2)": "scale(age, scale=FALSE) + log(bmi) + I(g^2)",
    "bs(age, knots=[40, 55], boundary=[25, 70])": "bs(age, knots=c(40, 55), Boundary.knots=c(25, 70))",
    "ns(age, knots=[50], boundary=[10, 90]) * sex": "ns(age, knots=50, Boundary.knots=c(10, 90)) * sex",
}
SPLINES = ["bs(bmi)", "bs(bmi, df=6)", "bs(bmi, df=3, degree=1)", "bs(bmi, df=4, degree=2)"]
SPLINES += [f"ns(bmi, df={df})" for df in range(1, 7)]


def every_pair_of_terms():
    terms = ["age", "sex", "city", "age:sex", "sex:city", "city:age", "age:sex:city"]
    return [f"{a} + {b} + {one}" for a, b in itertools.permutations(terms, 2) for one in "01"]


def test_design_equals_model_matrix_at_the_target_and_on_new_rows(people, run_r, tmp_path):
    new = people.assign(age=people.age * 1.2 - 9, bmi=people.bmi * 1.3 - 8)
    people.to_csv(tmp_path / "target.csv", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    pairs = {**{right: right for right in SAME_IN_R + every_pair_of_terms()}, **TRANSLATED}
    for right in SPLINES:
        low, high = code_target(f"y ~ {right}", people, outcome="numeric")[0].splines[0].boundary
        pairs[right] = f"{right[:-1]}, Boundary.knots=c({low}, {high}))"
    run_r(
        "library(splines)\n"
        "load <- function(path) transform(read.csv(path, encoding='UTF-8'), smoker=smoker == 'True')\n"
        "target <- load('target.csv'); new <- load('new.csv')\n"
        "save <- function(f, k) { frame <- model.frame(f, target)\n"
        "  x <- rbind(model.matrix(terms(frame), target), model.matrix(terms(frame), new))\n"
        "  write.csv(x, paste0(k, '.csv'), row.names=FALSE) }\n"
        + "\n".join(f"save(y ~ {right}, {k})" for k, right in enumerate(pairs.values()))
    )
    for k, right in enumerate(pairs):
        coding, design = code_target(f"y ~ {right}", people, outcome="numeric")
        ours = np.vstack([design.x, code_predictors(coding, new).x])
        np.testing.assert_allclose(ours, pd.read_csv(tmp_path / f"{k}.csv"), 1e-9, 1e-11, err_msg=right)
