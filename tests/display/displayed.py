"""Fits for the tests of the text, the plots and the report. All but the NHANES one are of simulated data."""

import re
import warnings
from collections import defaultdict
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd

import fedstan as fs
from fedstan.datasets import nhanes

LONG_TERM = (
    "polygenic risk score for type 2 diabetes, standardised within ancestry, as released in the spring"
)
LONG_SITE = (
    "University Hospitals of the Northern and Western Region, Department of Clinical Epidemiology, site 12"
)
MARKUP_SITE = '=1+1<script>alert("x")</script>$x_$'
MARKUP_TERM = "<b>cost</b> $a_$"


class Document(HTMLParser):
    """The tags, the text, and the rows of the tables under each heading."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.text, self.rows = html, [], "", defaultdict(list)
        self.heading, self.mark = "", 0
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.text += " "
        self.mark = len(self.text)
        if tag == "tr":
            self.rows[self.heading].append([])

    def handle_data(self, data):
        self.text += data

    def handle_endtag(self, tag):
        if tag in ("h2", "h4"):
            self.heading = self.text[self.mark :]
        elif tag in ("td", "th"):
            self.rows[self.heading][-1].append(self.text[self.mark :])

    def row(self, heading, name):
        (found,) = [row[1:] for row in self.rows[heading] if row[0] == name]
        return found

    def numbers(self, heading, name):
        return [float(value) for value in re.findall(r"-?\d[\d.e+-]*", " ".join(self.row(heading, name)))]

    @property
    def images(self):
        return {tag["id"]: tag["src"] for name, tag in self.tags if name == "img"}


def simulated(rng, n, shift=0.0):
    x = rng.normal(size=(n, 3))
    frame = pd.DataFrame({LONG_TERM: x[:, 0], MARKUP_TERM: 1e6 * x[:, 1], "dose": 1e-6 * x[:, 2]})
    frame["y"] = 1 + x @ [1 + shift, 0.5, 0.3] + rng.normal(size=n)
    frame.loc[0:6, "dose"] = np.nan
    frame.loc[4:9, "y"] = np.nan  # ten rows lack one or the other
    return frame


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.FedstanWarning)
        return function(*arguments, **options)


def altered(message, **changes):
    return message.model_copy(update=changes)


@cache
def awkward():
    """Units from 1e-6 to 1e6, long names, markup, and a source of every status."""
    rng = np.random.default_rng(1)
    model = fs.Quantile(f"y ~ `{LONG_TERM}` + `{MARKUP_TERM}` + dose")
    sources = {
        LONG_SITE: simulated(rng, 400),
        MARKUP_SITE: simulated(rng, 600),
        "Far": simulated(rng, 300, shift=3),
        "Flat": simulated(rng, 300),
        "Tiny": simulated(rng, 14),
    }
    fit = quietly(
        fs.federate,
        model,
        simulated(rng, 300),
        sources,
        site="Boston",
        borrow="adaptive",
        seed=1,
        sampler="metropolis",
    )
    replies = list(fit._record.replies)
    replies[1] = altered(replies[1], warnings=("Check <i>units</i>\x1b[2J",), software="9.9.9")
    upside_down = tuple(tuple(-value for value in row) for row in replies[3].summary.curvature)
    replies[3] = altered(replies[3], summary=altered(replies[3].summary, curvature=upside_down))
    return quietly(fs.combine, fit.target, replies, borrow="adaptive")


@cache
def anchored():
    """A rank model of NHANES with a term fixed by the scale and a site-specific one."""
    groups = dict(list(nhanes().groupby("group")))
    model = fs.Rank("diabetes ~ age + waist + hdl + sex", scale="age", site_specific="sex")
    return quietly(
        fs.federate,
        model,
        groups.pop("Mexican American"),
        groups,
        borrow="adaptive",
        seed=1,
        sampler="metropolis",
    )


@cache
def alone():
    """No sources and no draws."""
    return fs.combine(awkward().target.broadcast, [], borrow="adaptive")
