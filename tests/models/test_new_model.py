"""A model that is declared in one folder reaches Python, the shell, R, the display and the toolchain."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from render_vignettes import ROOT, run_page
from scipy.stats import expectile

PAGE = """
```sh
python -m fedstan target --help
python -m fedstan target a.csv --model expectile --asymmetry 0.8 --formula "y ~ x" --seed 1 --sampler metropolis \
    --site target --out broadcast.json
```

```python
import fedstan as fs
from fedstan.toolchain.programs import BUILT_IN, program_source

print([name for name in BUILT_IN if "asymmetry" in program_source(name)], fs.Expectile("y ~ x", asymmetry=0.8))
sent = fs.load("broadcast.json")
fit = fs.combine(sent, [fs.respond(sent, "b.csv", site="b")], borrow="all")
fit.summary().to_csv("python.csv")
fit.report("report.html")
print(fit)
```

```r
library(fedstan)
model <- update(fed_model("expectile", y ~ x), asymmetry = 0.8)
fit <- federate(model, read.csv("a.csv"), list(b = read.csv("b.csv")), borrow = "all", seed = 1, sampler = "metropolis")
write.csv(coef(fit), "r.csv")
```
"""


def test_a_new_model_takes_one_folder_and_its_stan_program(tmp_path, monkeypatch):
    new, copy = Path(__file__).with_name("expectile"), tmp_path / "checkout"
    for folder in "fedstan", "stan":
        shutil.copytree(ROOT / folder, copy / folder)
    shutil.copytree(new, copy / "fedstan" / "models" / "expectile")
    shutil.copy(new / "expectile.stan", copy / "stan")
    monkeypatch.setenv("PYTHONPATH", str(copy))

    rng = np.random.default_rng(0)
    for name in "ab":
        x = rng.standard_normal(600)
        pd.DataFrame({"x": x, "y": 2 * x + rng.standard_normal(600)}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    (tmp_path / "page.md").write_text(PAGE)
    printed = " ".join(run_page(tmp_path / "page.md", tmp_path).split())

    assert "--model expectile|quantile|rank" in printed
    assert "--asymmetry W Expectile model: the weight" in printed
    assert "['expectile'] Expectile(formula='y ~ x', asymmetry=0.8" in printed
    assert "Expectile regression at 0.8" in printed
    assert "What goes with the 0.8 expectile of y" in (tmp_path / "report.html").read_text()
    table, truth = pd.read_csv(tmp_path / "python.csv"), [expectile(rng.standard_normal(100_000), 0.8), 2]
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert table["std_error"].between(0.02, 0.05).all()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "r.csv")["x"], table["estimate"], atol=1e-3)
