import itertools
import json
import pickle
import re
import tracemalloc
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fedstan.errors import FedstanError, FedstanWarning, held_warnings, recorded_warnings
from fedstan.formulas.encode import code_predictors, code_source, code_target
from fedstan.formulas.preload import preload, split_sites
from fedstan.stored import Fixed
from fedstan.tables.table import Table

pytestmark = pytest.mark.filterwarnings("error")


def target(formula, data, **options):
    return code_target(formula, data, **{"outcome": "numeric", **options})


def test_arrays_are_fresh_and_the_frame_is_untouched(people):
    before = people.copy()
    design = target("y ~ age * sex", Table(people, missing={"age": [999]}), extra=["bmi"])[1]
    assert design.terms == ("Intercept", "age", "sex[T.Male]", "age:sex[T.Male]")
    assert design.x.flags.f_contiguous
    assert_array_equal(design.extra[:, 0], people.bmi)
    design.x[:] = design.y[:] = design.extra[:] = 0
    pd.testing.assert_frame_equal(people, before)


@pytest.mark.parametrize("suffix", ["", "- 1", "+ 0"])
def test_without_an_intercept_factors_keep_their_reference(people, suffix):
    assert target(f"y ~ sex + age {suffix}", people, intercept=False)[0].terms == ("sex[T.Male]", "age")


def test_a_categorical_gives_the_reference_and_loses_unused_levels(people):
    people["sex"] = pd.Categorical(people.sex, ["Other", "Male", "Female"])
    assert target("y ~ sex", people)[0].terms == ("Intercept", "sex[T.Female]")


def test_awkward_names(people):
    names = {"age": "21001-0.0", "bmi": "waist (cm)", "g": "f.21001.0.0", "sex": "class", "y": "Größe"}
    formula = "log(Größe) ~ `21001-0.0` + log(`waist (cm)`) + f.21001.0.0 + class"
    coding, design = target(formula, people.rename(columns=names))
    assert coding.terms[1:] == ("21001-0.0", "log(`waist (cm)`)", "f.21001.0.0", "class[T.Male]")
    assert_array_equal(design.y, np.log(people.y))


def test_missing_rows_are_counted_by_column(people):
    people = people.astype({"age": "Int64", "bmi": object})
    people.loc[:2, "age"], people.loc[2:3, "bmi"], people.loc[9, "sex"] = pd.NA, "n/a", None
    design = target("y ~ age + bmi + sex", people)[1]
    assert design.rows.model_dump() == {"read": 120, "used": 115, "dropped": {"age": 3, "bmi": 2, "sex": 1}}
    assert_array_equal(design.y, people.y.drop([0, 1, 2, 3, 9]))


@pytest.mark.parametrize(("cell", "message"), [("<5", "'<5'"), (np.inf, "infinite"), ("1,234", "1,234")])
def test_bad_cells_are_refused_at_both_ends(people, cell, message):
    coding = target("y ~ bmi", people)[0]
    people["bmi"] = [cell, *people.bmi[1:]]
    with pytest.raises(FedstanError, match=f"bmi.*{message}"):
        target("y ~ bmi", people)
    with pytest.raises(FedstanError, match=f"bmi.*{message}"):
        code_source(coding, people)


def test_a_mostly_censored_column_is_not_a_factor(people):
    with pytest.raises(FedstanError, match="'<5'"):
        target("y ~ crp", people.assign(crp=["7.2", *["<5"] * 119]))
    assert len(target("y ~ band", people.assign(band=["<18", "18-65", ">65"] * 40))[0].terms) == 3


@pytest.mark.parametrize("spell", [int, str])
def test_numbers_given_to_levels_replace_a_categorical_order(people, spell):
    people["stage"] = pd.Categorical.from_codes(people.g, ["c", "b", "a"], ordered=True)
    table = Table(people, levels={"stage": {"a": spell(0), "b": spell(1), "c": spell(2)}})
    assert_array_equal(target("stage ~ age", table, outcome="ordered")[1].y, 2 - people.g)


def test_an_undefined_transform_is_refused_even_inside_a_comparison(people):
    for term in ("log(g)", "I(sqrt(g - 1) > 0)"):
        with pytest.raises(FedstanError, match="infinite or undefined"):
            target(f"y ~ {term}", people)


def test_the_target_decides_names_levels_and_constants(people):
    coding, design = target("y ~ scale(age) + sex + smoker + C(g) + ns(bmi, 3)", people)
    other = people.assign(
        sex=pd.Categorical(" " + people.sex.str.upper(), [" MALE", " FEMALE"]),
        smoker=people.smoker.astype(int),
        g=people.g.map("{:.1f}".format),
    )
    other = other.rename(columns=str.upper).iloc[:40, ::-1]
    assert_array_equal(code_source(coding, other).x, design.x[:40])


def test_renamings(people):
    coding, design = target("y ~ bmi + sex", people)
    other = people.assign(sex=people.sex.str[0]).rename(columns={"bmi": "bmi_kgm2"})
    with pytest.raises(FedstanError, match=re.escape("rename={'bmi_kgm2': 'bmi'}")):
        code_source(coding, other)
    with pytest.raises(FedstanError, match=re.escape("{'sex': {'F': 'Female'}}")):
        code_source(coding, Table(other, rename={"bmi_kgm2": "bmi"}))
    table = Table(other, rename={"bmi_kgm2": "bmi"}, levels={"sex": {"M": "Male", "F": "Female"}})
    assert_array_equal(code_source(coding, table).x, design.x)


@pytest.mark.parametrize("term", ["city", "I(city == 'Bern')"])
def test_an_unseen_level_is_never_the_reference(people, term):
    coding, design = target(f"y ~ {term}", people)
    people.loc[:4, "city"] = "Basel"
    with pytest.raises(FedstanError, match="'Basel', which the target never saw"):
        code_source(coding, people)
    dropped = code_source(coding, Table(people, unseen="drop"))
    assert dropped.rows.dropped == {"city: level not at the target": 5}
    assert_array_equal(dropped.x, design.x[5:])


def test_an_absent_level_is_a_zero_column(people):
    coding = target("y ~ sex", people)[0]
    assert not code_source(coding, people[people.sex == "Female"]).x[:, 1].any()


def test_spellings_of_a_word_merge_at_the_target(people):
    untidy = people.assign(sex=[people.sex[0].upper(), people.sex[1] + ".", *people.sex[2:]])
    with pytest.warns(FedstanWarning, match="read as the one level"):
        coding, design = target("y ~ sex", untidy)
    assert coding == target("y ~ sex", people)[0]
    assert_array_equal(design.x[:, 1], people.sex == "Male")


def test_short_codes_that_differ_in_case_are_never_merged(people):
    genotypes = people.assign(g=people.g.map({0: "AA", 1: "Aa", 2: "aa"}))
    with pytest.raises(FedstanError, match="letter case"):
        target("y ~ g", genotypes)
    coding = target("y ~ g", genotypes.astype({"g": "category"}))[0]
    assert_array_equal(code_source(coding, genotypes).x, target("y ~ C(g)", people)[1].x)


@pytest.mark.parametrize(
    "words", [("No", "Yes"), ("control", "CASE"), (False, True), (0, 1), ("FALSE", "TRUE")]
)
def test_binary_outcomes_agree_in_any_spelling(people, words):
    truth = (people.ill == "yes").to_numpy()
    other = people.assign(ill=[words[int(event)] for event in truth])
    for first, second in ((people, other), (other, people)):
        coding, design = target("ill ~ age", first, outcome="ordered")
        assert_array_equal(design.y, truth)
        assert_array_equal(code_source(coding, second).y, truth)
        assert_array_equal(code_source(coding, people.assign(ill=people.g)).y, people.g)


def test_event(people):
    with pytest.raises(FedstanError, match="which is the event"):
        target("sex ~ age", people, outcome="ordered")
    coding, design = target("sex ~ age", people, outcome="ordered", event="female")
    assert_array_equal(design.y, people.sex == "Female")
    with pytest.raises(FedstanError, match="order is not known"):
        code_source(coding, people.assign(sex=people.ill))
    with pytest.warns(FedstanWarning, match="coded 1 and 2"):
        code_source(coding, people.assign(sex=1 + people.smoker))
    coding = target("ill ~ age", people, outcome="ordered", event="no")[0]
    assert_array_equal(code_source(coding, people.assign(ill=people.smoker)).y, ~people.smoker)
    with pytest.raises(FedstanError, match="either way"):
        code_source(coding, people.assign(ill=1 * people.smoker))


def test_ordered_categorical_outcome(people):
    stages = pd.Categorical.from_codes(people.g, ["mild", "bad", "worst"], ordered=True)
    coding, design = target("stage ~ age", people.assign(stage=stages), outcome="ordered")
    assert_array_equal(design.y, people.g)
    assert_array_equal(code_source(coding, people.assign(stage=list(stages))).y, people.g)
    with pytest.raises(FedstanError, match="no order"):
        target("stage ~ age", people.assign(stage=list(stages)), outcome="ordered")


def test_the_coding_holds_no_extreme_and_describes_every_number(people):
    people["age"] = people.age.clip(30, 70)
    coding = target("y ~ bs(age, df=5) + ns(bmi, df=4) + poly(bmi, 2) + scale(age)", people)[0]
    numbers = []
    json.loads(coding.model_dump_json(), parse_float=lambda text: numbers.append(float(text)))
    assert len(numbers) > 20
    assert not set(numbers) & set(people[["y", "age", "bmi"]].agg(["min", "max"]).to_numpy().ravel())
    assert all(repr(number) in " ".join(coding.describe()) for number in numbers)
    assert coding == target(coding.formula, people.sample(frac=1, random_state=0))[0]


@pytest.mark.parametrize("code", [-1, -3, -9, 999])
def test_likely_missing_codes_warn_until_declared(people, code):
    people.loc[:2, "age"] = code
    with pytest.warns(FedstanWarning, match=f"'age' holds {code}"), recorded_warnings() as shared:
        target("y ~ age", people)
    assert shared == [Fixed.MISSING_CODES.about("age", rows=3)]
    assert target("y ~ age", Table(people, missing={"age": [code]}))[1].rows.dropped == {"age": 3}


@pytest.mark.parametrize("factor", [0.01, 1 / 2.54, 2.2, 18, 1000])
def test_other_units_warn(people, factor):
    coding = target("y ~ bmi", people)[0]
    with pytest.warns(FedstanWarning, match="'bmi' may be in other units"):
        code_source(coding, people.assign(bmi=people.bmi * factor))


def test_other_codes_for_two_values_warn(people):
    zero_one, one_two = (people.assign(sex=(people.sex == "Male") + start) for start in (0, 1))
    for first, second in ((zero_one, one_two), (one_two, zero_one)):
        with pytest.warns(FedstanWarning, match="'sex' is coded"):
            code_source(target("y ~ sex", first)[0], second)


def test_ordinary_simulated_sites_raise_no_warning():
    rng = np.random.default_rng(3)

    def site():
        n = rng.integers(100, 600)
        return pd.DataFrame(
            {
                "y": rng.standard_t(2, n) * rng.uniform(1, 3) + rng.normal(0, 2),
                "x": rng.normal(rng.uniform(-1, 1), rng.uniform(0.7, 1.5), n),
                "g": rng.binomial(2, rng.uniform(0.01, 0.5), n),
                "centred": rng.binomial(2, 0.3, n) - 1,
                "sign": rng.choice([-1, 1], n),
                "rounded": rng.normal(2, 1, n).round(),
                "visits": rng.poisson(rng.uniform(0.5, 3), n),
                "age": rng.normal(rng.uniform(45, 60), rng.uniform(9, 17), n).clip(18, 99).round(),
            }
        )

    with held_warnings() as seen:
        for _ in range(150):
            code_source(target("y ~ .", site())[0], site())
    assert seen == []


def test_nhanes_groups_raise_no_warning():
    formula = "sbp ~ age + sex + waist + bmi + hdl + cholesterol + diabetes"
    sites = split_sites(files("fedstan") / "datasets" / "nhanes.csv", "group", formula)
    assert len(sites) == 6
    with held_warnings() as seen:
        for first, second in itertools.permutations(sites.values(), 2):
            code_source(target(formula, first)[0], second)
    assert seen == []


def test_predictors_keep_the_index_and_need_no_outcome(people):
    coding, design = target("y ~ bmi + sex", people)
    new = people.drop(columns="y").set_index("id")
    new.loc["0001", "bmi"] = np.nan
    found = code_predictors(coding, new)
    coded = pd.DataFrame(found.x, found.index, coding.terms)
    assert coded.index.equals(new.index)
    assert coded.loc["0001"].isna().all()
    assert_array_equal(coded.drop("0001"), np.delete(design.x, 1, axis=0))


def test_preload_reads_once_and_fails_only_the_models_at_fault(people, tmp_path):
    path = tmp_path / "site.csv"
    people.assign(bmi=["<5", *people.bmi[1:]]).to_csv(path, index=False)
    coding, design = target("y ~ age + sex", path)
    table = pickle.loads(pickle.dumps(preload(path, [coding, "y ~ bmi", "y ~ absent", "y ~ ~", "y ~ C(g)"])))
    path.unlink()
    assert_array_equal(code_source(coding, table).x, design.x)
    assert target("y ~ C(g)", table)[0] == target("y ~ C(g)", people)[0]
    for formula, message in (("y ~ bmi", "'<5'"), ("y ~ absent", "no column 'absent'")):
        with pytest.raises(FedstanError, match=message):
            target(formula, table)


def test_split_sites(people):
    people = people[["y", "age", "sex", "city"]]
    sites = split_sites(people, "city", "y ~ .")
    assert list(sites) == ["Bern", "Genève", "Zürich"]
    for name, table in sites.items():
        assert_array_equal(
            target("y ~ .", table)[1].x, target("y ~ age + sex", people[people.city == name])[1].x
        )


@pytest.mark.parametrize(
    "options",
    [
        {"rename": {"nothing": "age"}},
        {"rename": {"bmi": "age"}},
        {"missing": {"agee": [1]}},
        {"missing": [-9]},
        {"levels": {"M": "Male"}},
        {"flip": ["nothing"]},
        {"unseen": "keep"},
        {"decimal": ";"},
        {"encoding": "nothing"},
        {"skip": -1},
        {"join": [3]},
    ],
)
def test_bad_options_are_refused(people, options):
    with pytest.raises(FedstanError):
        target("y ~ age", Table(people, **options))


def test_memory_stays_near_the_size_of_the_design():
    frame = pd.DataFrame(np.random.default_rng(4).normal(size=(200_000, 9)), columns=list("yabcdefgh"))
    frame.loc[::50, "a"] = np.nan
    coding = target("y ~ .", frame[:500])[0]
    tracemalloc.start()
    design = code_source(coding, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * design.x.nbytes
