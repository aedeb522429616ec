"""A file's own labels for its columns reach the coding."""

import pyreadstat
import pytest

import fedstan as fs
from fedstan.formulas import code_target

LABELS = {"y": "Systolic  pressure\n(mmHg)", "age": "age", "bmi": "Body mass " * 20, "sex": "Sex at birth"}
TIDY = ["Systolic pressure (mmHg)", None, ("Body mass " * 20)[:117] + "...", "Sex at birth"]


def coded(data):
    return code_target("y ~ age + bmi + sex", data, outcome="numeric")[0]


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_labels_are_tidied_and_described(people, tmp_path, suffix, writer):
    path, labels = tmp_path / f"rows.{suffix}", {**LABELS, "bmi": None}
    getattr(pyreadstat, f"write_{writer}")(people[list(labels)], path, column_labels=labels)
    coding = coded(fs.Table(path, levels={"sex": {"Male": "M"}}))
    assert [column.label for column in coding.columns] == [TIDY[0], None, None, TIDY[3]]
    assert any(line.startswith("Column 'sex', labelled 'Sex at birth', holds") for line in coding.describe())


def test_an_rds_file_has_them_as_attributes(people, tmp_path, run_r):
    people.to_csv(tmp_path / "rows.csv")
    marks = "".join(f"attr(d${name}, 'label') <- {text!r}\n" for name, text in LABELS.items())
    run_r(f"d <- read.csv('rows.csv')\n{marks}saveRDS(d, 'rows.rds')")
    assert [column.label for column in coded(tmp_path / "rows.rds").columns] == TIDY


def test_a_coding_without_labels_is_saved_as_before(people):
    assert "label" not in coded(people).model_dump_json()
