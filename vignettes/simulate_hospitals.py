"""Write simulated surgical patients for four invented hospitals, each in a folder of its own."""

from pathlib import Path

import numpy as np
import pandas as pd

# Patients, a baseline in minutes, and minutes for each unit of BMI. Only D differs in a slope.
HOSPITALS = {"a": (400, 60, 1.5), "b": (2500, 75, 1.5), "c": (1500, 50, 1.5), "d": (2000, 20, 4.0)}


def main() -> None:
    rng = np.random.default_rng(1)
    for name, (n, baseline, per_bmi) in HOSPITALS.items():
        age = rng.integers(30, 86, n)
        bmi = rng.normal(28, 4.5, n).round(1)
        emergency = rng.random(n) < 0.3
        minutes = baseline + 0.4 * age + per_bmi * bmi + 20 * emergency + rng.gamma(4, 10, n)
        admission = np.where(emergency, "emergency", "elective")
        table = pd.DataFrame({"minutes": minutes.round(1), "age": age, "bmi": bmi, "admission": admission})
        if name == "b":  # its export has its own names and codes
            table["admission"] = np.where(emergency, "EM", "EL")
            table.loc[rng.random(n) < 0.02, "age"] = 999
            table = table.rename(columns={"minutes": "op_minutes"})
        folder = Path(f"hospital-{name}")
        folder.mkdir(exist_ok=True)
        table.to_csv(folder / "patients.csv", index=False)


if __name__ == "__main__":
    main()
