"""Sample every built-in program from an installed platform wheel, with no compiler, make or CmdStan in reach.

Usage, from outside the repository: python try_wheel.py
"""

import os
import tempfile

with tempfile.TemporaryDirectory() as empty:
    system = os.path.join(os.environ.get("SYSTEMROOT", empty), "System32")  # cmdstanpy runs where.exe
    os.environ.update(
        PATH=os.pathsep.join([empty, system]), FEDSTAN_CACHE=empty, HOME=empty, USERPROFILE=empty
    )
    for name in (
        "CMDSTAN",
        "CONDA_PREFIX",
        "CXX",
        "MAKE",
        *(name for name in os.environ if "RTOOLS" in name),
    ):
        os.environ.pop(name, None)

    import fedstan as fs
    from fedstan.toolchain.doctor import diagnose, render, roles

    people = fs.datasets.nhanes().dropna()
    for model, rows in (
        (fs.Quantile("sbp ~ age + bmi"), people[:500]),
        (fs.Rank("diabetes ~ age + waist"), people[:500]),
        (fs.Rank("diabetes ~ age + waist"), people),
        (fs.Rank("diabetes ~ age + waist + strata(sex)"), fs.Table(people[:900], weights="bmi")),
        (fs.Rank("Surv(age, diabetes) ~ waist + hdl + strata(sex)"), fs.Table(people[:900], weights="bmi")),
    ):
        fit, other = (
            fs.fit_target(model, rows, seed=1, sampler=sampler) for sampler in ("stan", "metropolis")
        )
        assert fit.broadcast.sampling.cmdstan
        assert fit.diagnostics["r_hat"].max() < 1.02
        assert ((fit.params - other.params).abs() < 0.3 * fit.summary()["std_error"]).all()
        if "age" in fit.params:  # elsewhere it is the time
            assert fit.summary().loc["age", "conf_low"] > 0
    checks = diagnose()
    assert not any(roles(checks).values()), render(checks)
    print(f"Sampled every built-in program from {fs.__file__}")
