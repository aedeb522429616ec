import re

import numpy as np
import pandas as pd
import pytest
from display.displayed import LONG_SITE, LONG_TERM, MARKUP_SITE, alone, altered, anchored, awkward, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

import fedstan as fs
from fedstan.display.findings import Wording
from fedstan.display.formatting import Precision, p_value, share
from fedstan.display.report import as_html
from fedstan.display.text import as_text
from fedstan.results.estimate import Estimate, findings

NUMBER = r"(?<!\S)[(<]?(-?\d[\d.]*(?:e[-+]\d+)?)[,)%]?(?!\S)"


def section(text, title):
    return re.split(f"\n{title}.*\n=+\n", text)[1]


def numbers(text, title, name):
    """The numbers that follow a name in a table, on its line or the next."""
    rest = section(text, title).split(f"\n{name}", 1)[1]
    return [float(value) for value in re.findall(NUMBER, rest.lstrip().splitlines()[0])]


def flowing(text):
    return " ".join(text.split())


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_printed_numbers_are_the_summaries_in_any_units(level):
    fit = awkward()
    text = as_text(findings(fit, level))
    result, others = fit.summary(level), [fit.summary(level, "partial"), fit.summary(level, "robust")]
    for term in result.index:
        close = {"abs": 0.05 * result.at[term, "std_error"]}
        *shown, p = numbers(text, "Result", term)
        assert shown == pytest.approx(list(result.loc[term].iloc[:4]), **close)
        assert p == pytest.approx(max(result.at[term, "p_value"], 0.001), abs=5e-4)
        ends = [end for table in (*others, fit.target.summary(level)) for end in table.loc[term].iloc[2:4]]
        assert numbers(text, "For comparison", term) == pytest.approx(ends, **close)
    assert f"Result: Wald, with {level:.0%} intervals" in text
    assert re.search("Partial pooling +Robust +Target only", text)


@pytest.mark.parametrize("borrow", ["adaptive", "partial"])
def test_many_terms_and_sites_fit_a_screen_with_the_warnings_first(borrow):
    rng = np.random.default_rng(0)

    def rows():
        frame = pd.DataFrame(rng.normal(size=(200, 9)), columns=list("abcdefghy"))
        return frame.assign(y=frame.sum(axis=1))

    sources = {f"site {at}": rows() for at in range(12)} | {"Tiny": rows()[:5]}
    fit = quietly(
        fs.federate, fs.Quantile("y ~ ."), rows(), sources, borrow=borrow, seed=1, sampler="metropolis"
    )
    text = str(fit)
    assert len(text.splitlines()) <= 44
    assert re.findall(r"\n(\w+).*\n=+\n", text) == ["Warnings", "Result", "For", "Sites"]
    rest = fit.sites.sort_values("weight", ascending=False, kind="stable")[5:]
    assert re.search(rf"\n8 others +{rest['n'].sum():,} +- +- +{rest['weight'].sum():.1%}", text)
    widths = [one.eval("conf_high - conf_low") for one in (fit.target.summary(), fit.summary())]
    assert f"target only {(widths[0] / widths[1]).median():.2f}" in flowing(text)


def test_an_ordinary_print_fits_forty_lines_and_has_one_name_for_each_method():
    text = str(quietly(fs.combine, anchored().target, anchored()._record.replies, borrow="partial"))
    assert len(text.splitlines()) <= 42
    assert not re.search("(?i)adaptive|combined|paper|chance of being", text)


@pytest.mark.parametrize("make", [awkward, anchored, alone])
def test_text_is_ascii_within_100_columns(make):
    for result in (make(), make().target):
        text = str(result)
        assert text == repr(result) == as_text(findings(result, 0.95))
        assert text.isascii()
        assert max(map(len, text.splitlines())) <= 100
        assert not re.search(r"\b(nan|inf|None)\b(?!\.)", text)


def test_every_site_has_its_status_and_warnings():
    fit = awkward()
    text = str(fit)
    assert set(fit.sites["status"]) == {"borrowed", "excluded", "declined"}
    far = fit.sites.loc["Far"]
    assert numbers(text, "Sites", "Far") == pytest.approx([290, far["statistic"], 0.001, 0], abs=0.005)
    assert re.search(r"\nFlat +290 +infinite +<0.001 +0 +excluded", text)
    assert re.search(r"\nTiny( +-){3} +0 +declined", text)
    assert "Boston, 290 of 300 rows used" in text
    assert f"{MARKUP_SITE}: Check <i>units</i>\\x1b[2J" in flowing(section(text, "Warnings"))
    assert "'Tiny' takes no part" in section(text, "Warnings")
    assert LONG_SITE in flowing(text)
    assert LONG_TERM in text


def test_fixed_and_site_specific_terms_are_marked():
    fit = anchored()
    text = str(fit)
    assert re.search(r"\nage \(fixed\) +1 +- +- +-\n", text)
    assert "sex[T.Male] (site-specific)" in text
    assert f"R-hat is {fit.target.diagnostics['r_hat'].iloc[1:].max():.3f}" in flowing(str(fit.target))


def test_without_sources_nothing_is_said_to_be_borrowed():
    text = str(alone())
    assert "Sources: none" in text
    assert "Result: target only" in text
    assert "For comparison" not in text
    assert "Dissimilarity" not in text


def test_any_estimate_prints_its_own_numbers():
    fit = awkward()
    other = Estimate(fit._broadcast, fit._z + 1, fit._covariance)
    row = other.summary().loc["Intercept"]
    assert numbers(str(other), "Result", "Intercept")[:4] == pytest.approx(list(row.iloc[:4]), abs=0.005)


def test_relabelling_changes_the_display_of_a_copy_only():
    fit = anchored()
    twin = findings(fit, wording=Wording(labels={"sex[T.Male]": "sexMale"}))
    for shown in (as_text(twin), as_text(twin.target), as_html(twin)):
        assert "sexMale" in shown
        assert "sex[T.Male]" not in shown
    assert "sexMale" not in str(fit) + str(fit.target)
    assert twin.others["robust"].equals(fit.summary(interval="robust"))


@pytest.mark.parametrize("level", [95, 0, "high"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(fs.FedstanError, match="level"):
        findings(awkward(), level)


@settings(max_examples=25)
@given(
    st.text(st.characters(codec="utf-8") | st.sampled_from("\n\x1b\u202e\u75c5 "), min_size=1, max_size=150)
)
def test_no_name_breaks_the_layout(name):
    fit = anchored()
    reply = altered(fit._record.replies[0], site="a" + "".join(filter(str.isalnum, name)), warnings=(name,))
    text = as_text(
        findings(
            quietly(fs.combine, fit.target, [reply], borrow="all"), wording=Wording(labels={"hdl": name})
        )
    )
    assert max(map(cell_len, text.split("\n"))) <= 100
    assert not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]", text)


@settings(max_examples=300)
@given(st.floats(-12, 12), st.floats(-1e6, 1e6))
def test_rounding_loses_under_a_twentieth_of_a_standard_error(exponent, z):
    error = 10**exponent
    written = Precision(error)(z * error)
    assert abs(float(written) - z * error) <= 0.0501 * error
    assert len(written) <= 15
    assert not re.fullmatch(r"-[0.]+", written)


def test_small_values_are_not_shown_as_zero():
    assert [share(0.0), share(1e-5), share(0.25)] == ["0", "<0.1%", "25.0%"]
    assert [p_value(1e-9), p_value(0.0312), p_value(np.nan)] == ["<0.001", "0.031", "-"]
