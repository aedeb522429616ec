"""The analysis of test-python.R with no R in it. Run in the folder that holds the CSV files."""

import pandas as pd

import fedstan as fs


def read(name):
    frame = pd.read_csv(name, dtype={"smoker": "boolean", "age": "Int64", "sbp": str, "bmi": str})
    for column in ("sbp", "bmi"):
        frame[column] = frame[column].map(float)  # to the last bit, which pandas does not promise
    frame["sex"] = pd.Categorical(frame["sex"], ["Male", "Female"])
    frame["diet"] = pd.Categorical(frame["diet"].map({1: "Vegan", 2: "Mixed"}), ["Vegan", "Mixed"])
    return frame


boston, leeds = read("boston.csv"), read("leeds.csv")
terms = "age + bmi + sex + clinic + smoker + diet + steps"
models = {"quantile": fs.Quantile(f"sbp ~ {terms}"), "rank": fs.Rank(f"ill ~ {terms}", scale="age")}
for name, model in models.items():
    fit = fs.federate(model, boston, {"Leeds": leeds}, seed=7, borrow="adaptive")
    fit.summary(interval="robust").to_csv(f"{name}.csv", float_format="%.17g")

fs.respond(fs.load("from_r.json"), leeds, site="Leeds").save("python_reply.json")
model = fs.Quantile("sbp ~ np.log(bmi) + center(age) + C(clinic, ref='west') + smoker")
own = fs.fit_target(model, boston, seed=7, sampler="metropolis")
own.broadcast.save("from_python.json")
fs.combine(own, [fs.respond(own.broadcast, leeds, site="Leeds")], borrow="adaptive").save("python_fit.json")
