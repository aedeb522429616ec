"""Warnings are grouped by their templates, and stay notices."""

import pytest

import fedstan as fs
from fedstan.common.notices import absences, at_sites, by_kind, naming
from fedstan.errors import FedstanWarning, notice_of, tell
from fedstan.notice import Notice, Voice


class Flags(Voice):
    def option(self, name, value):
        return f"--{name} {value}"


def few(count):
    return Notice("Only {count} events. That is few.", count=count) + Notice(
        " Pass {unseen:option}.", unseen="drop"
    )


def test_one_template_is_one_line_with_its_advice_once():
    (line,) = by_kind([("A", few(3)), ("B", few(5)), ("C", few(3))], at_sites)
    assert Flags().say(line) == (
        "At 'A' and 'C': Only 3 events. That is few. At 'B': Only 5 events. That is few. Pass --unseen drop."
    )


def test_many_findings_of_a_kind_are_cut_short():
    (line,) = by_kind([(site, few(n)) for n, site in enumerate("ABCD")], at_sites)
    assert line.endswith("At 'B': Only 1 events. That is few. At 'C' and 'D': likewise. Pass unseen='drop'.")


def test_advice_that_differs_stays_with_its_own_site():
    said = [(site, Notice("No age.") + Notice(" Use {name}.", name=site.lower())) for site in "AB"]
    assert by_kind(said, at_sites) == ["At 'A': No age. Use a. At 'B': No age. Use b."]


def test_text_is_grouped_only_with_equal_text_even_when_joined():
    for make in (
        str,
        lambda text: Notice.joined(" ", [text, "Mend it."]),
        lambda text: text + Notice(" Mend it."),
    ):
        said = [("A", make("Only 3 events.")), ("B", make("Only 5 events.")), ("C", make("Only 3 events."))]
        assert [line.split(":")[0] for line in by_kind(said, at_sites)] == ["At 'A' and 'C'", "At 'B'"]


def test_a_notice_survives_being_given_a_site():
    with pytest.raises(fs.FedstanError) as caught, naming("{A}"):
        raise fs.FedstanError(few(3))
    assert Flags().say(str(caught.value)) == "At '{A}': Only 3 events. That is few. Pass --unseen drop."
    (line,) = absences({"A": few(3), "B": few(3)})
    assert Flags().say(line) == "'A' and 'B' take no part. Only 3 events. That is few. Pass --unseen drop."


def test_a_warnings_text_is_a_plain_string_and_its_notice_is_kept():
    notice = Notice("Pass {unseen:option}.", unseen="drop")
    with pytest.warns(FedstanWarning) as heard:
        tell(notice)
    (caught,) = heard
    assert type(str(caught.message)) is type(caught.message.args[0]) is str
    assert notice_of(caught.message) is notice
