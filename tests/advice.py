"""Doing what a message advises."""

import warnings

import pytest

import fedstan as fs
from fedstan.errors import notice_of
from fedstan.formulas import code_source, code_target
from fedstan.notice import Notice


def advised(notice, option):
    """Each value that a notice suggests for an option, in order."""
    own = (
        [notice.fields[option]]
        if f"{{{option}:option}}" in notice.template and option in notice.fields
        else []
    )
    inner = (field for field in notice.fields.values() if isinstance(field, Notice))
    return own + [value for field in inner for value in advised(field, option)]


def coded(formula, data, outcome="numeric", **options):
    """The target's coding and design, with no warning."""
    with warnings.catch_warnings(action="error"):
        return code_target(formula, fs.Table(data, **options), outcome=outcome)


def followed(coding, data, **options):
    """A source's design, with no warning."""
    with warnings.catch_warnings(action="error"):
        return code_source(coding, fs.Table(data, **options))


def complaint(kind, match, step, *arguments, **options):
    """The notice with which `coded` or `followed` stops."""
    with pytest.raises(kind, match=match) as raised:
        step(*arguments, **options)
    return notice_of(raised.value) if isinstance(raised.value, Warning) else raised.value.args[0]
