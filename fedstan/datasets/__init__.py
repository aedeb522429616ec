"""Public data for the demo and the examples."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["nhanes"]


def nhanes() -> "pd.DataFrame":
    """Load the 5,265 examined adults, aged 20 or over, of NHANES 2017-2018.

    The survey is by the US National Center for Health Statistics and is in the public domain. This extract
    comes from the table that Russell Poldrack assembled for his `nhanes` package. It has no survey weights,
    so its analyses are illustrations, not national estimates.

    Returns
    -------
    pandas.DataFrame
        One row a person, with missing values kept:

        - `group`: race and Hispanic origin, in six groups
        - `diabetes`: 1 if told by a doctor, 0 if not, missing if borderline or unknown
        - `age`: years; 80 stands for 80 or over
        - `sex`: Female or Male
        - `waist`: cm
        - `bmi`: kg/m²
        - `hdl`, `cholesterol`: HDL and total cholesterol, mg/dL
        - `sbp`: systolic blood pressure, mmHg, the mean of up to three readings

    Examples
    --------
    >>> nhanes().shape
    (5265, 9)
    """
    import pandas as pd

    with files(__name__).joinpath("nhanes.csv").open("rb") as file:
        return pd.read_csv(file)
