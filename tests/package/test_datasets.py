"""The NHANES extract, against counts taken from the full table."""

from fedstan.datasets import nhanes


def test_the_extract_has_every_adult():
    data = nhanes()
    assert list(data) == ["group", "diabetes", "age", "sex", "waist", "bmi", "hdl", "cholesterol", "sbp"]
    sizes = data["group"].value_counts()
    assert (sizes.sum(), len(sizes), sizes.min(), sizes.max()) == (5265, 6, 265, 1807)
    target = data[data["group"] == "Mexican American"].drop(columns=["bmi", "sbp"]).dropna()
    assert (len(target), target["diabetes"].sum()) == (622, 107)


def test_values_are_measurements_or_missing():
    data = nhanes()
    assert set(data["diabetes"].dropna()) == {0, 1}
    assert set(data["sex"]) == {"Female", "Male"}
    assert data["age"].between(20, 80).all()
    measures = data[["waist", "bmi", "hdl", "cholesterol", "sbp"]]
    assert measures.isna().any().all()
    assert 5 < measures.min().min() < measures.max().max() < 500
