import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from display.displayed import LONG_SITE, MARKUP_SITE, MARKUP_TERM, alone, anchored, awkward
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.stats import chi2

import fedstan as fs
from fedstan.display.findings import Wording
from fedstan.display.plots import plot
from fedstan.results.estimate import findings

KINDS = ["forest", "sites", "trace", "quadratic"]


def points(axes):
    """The x of each marker, by its row."""
    marked = [line for line in axes.lines if len(line.get_xdata()) == 1]
    return {line.get_ydata()[0]: line.get_xdata()[0] for line in marked}


def test_forest_draws_the_four_summaries_each_term_on_its_own_scale():
    fit = awkward()
    tables = [*(fit.summary(0.9, one) for one in ("wald", "partial", "robust")), fit.target.summary(0.9)]
    figure = fit.plot(level=0.9)
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["Wald", "Partial pooling", "Robust", "Target only"]
    for term, axes in zip(fit.params.index, figure.axes, strict=True):
        left, right = axes.get_xlim()
        for label, table, bar, dot in zip(labels, tables, axes.lines[::2], axes.lines[1::2], strict=False):
            estimate, _, low, high, _ = table.loc[term]
            assert (dot.get_label(), *dot.get_xdata(), *bar.get_xdata()) == (label, estimate, low, high)
            assert left < low < high < right
            assert high - low > 0.1 * (right - left)
        assert len(points(axes)) == 4


def test_tick_labels_state_their_positions_in_any_units():
    figure = awkward().plot()
    figure.draw_without_rendering()
    for axes in figure.axes:
        written = [float(label.get_text().replace("\N{MINUS SIGN}", "-")) for label in axes.get_xticklabels()]
        assert written == pytest.approx(axes.get_xticks(), abs=1e-6 * np.ptp(axes.get_xlim()))


def test_target_forest_and_a_fixed_term():
    target = anchored().target
    fixed, *free = plot(findings(target, wording=Wording(labels={"hdl": "HDL"})), "forest", None).axes
    assert [text.get_text() for text in fixed.texts] == ["fixed at 1 to set the scale"]
    assert [points(axes) for axes in free] == [{0: value} for value in target.params.iloc[1:]]
    assert free[1].get_ylabel() == "HDL"


def test_sites_draws_statistics_reference_and_weights():
    fit = awkward()
    sites = fit.sites
    left, right = fit.plot("sites", level=0.9).axes
    edge = left.get_xlim()[1]
    assert points(left) == {**dict(enumerate(sites["statistic"].iloc[:3], start=1)), 4: edge}
    assert sites["statistic"].iloc[:3].max() < edge
    assert [text.get_text() for text in left.texts] == ["infinite", "declined"]
    band = left.patches[0]
    corners = band.get_patch_transform().transform(band.get_path().vertices)
    assert corners[:, 0].max() == pytest.approx(chi2.ppf(0.9, 4))
    widths = [bar.get_width() for bar in right.patches]
    assert widths[1:] == list(sites["weight"])
    assert sum(widths) == pytest.approx(1)
    names = [label.get_text() for label in left.get_yticklabels()]
    assert [names[0], *names[3:]] == ["Boston (target)", "Far", "Flat", "Tiny"]
    assert names[1].startswith(LONG_SITE[:20])
    assert names[1].endswith(LONG_SITE[-7:])


def test_quadratic_draws_each_summarys_fit():
    fit = awkward()
    (axes,) = fit.plot("quadratic").axes
    summaries = [fit.target.broadcast.summary, *(reply.summary for reply in fit._record.replies[:4])]
    assert points(axes) == dict(enumerate(summary.explained for summary in summaries))
    assert ["no minimum" in text.get_text() for text in axes.texts] == [row == 4 for row in range(6)]


def test_trace_draws_every_chain_of_every_free_term():
    fit = anchored()
    draws = fit.target.draws
    for term, axes in zip(draws.columns[1:], fit.plot("trace").axes, strict=True):
        assert axes.get_title("left").startswith(term)
        np.testing.assert_array_equal(np.concatenate([line.get_ydata() for line in axes.lines]), draws[term])


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_and_inside_the_figure(kind):
    # "$a_$" is not valid mathematics: drawing it as such would raise.
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        figure = awkward().plot(kind)
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    name = MARKUP_TERM if kind in ("forest", "trace") else MARKUP_SITE
    assert name.replace("<", "&lt;").replace(">", "&gt;") in svg.getvalue().replace("&quot;", '"')
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0, figure.get_figwidth() - box.x1, figure.get_figheight() - box.y1) >= 0


def test_without_sources_or_draws():
    assert [bar.get_width() for bar in alone().plot("sites").axes[1].patches] == [1]
    assert len(points(alone().plot("quadratic").axes[0])) == 1
    with pytest.raises(fs.FedstanError, match="does not carry the draws"):
        alone().plot("trace")


def test_saves_in_the_named_format_and_shows_in_a_notebook(tmp_path):
    figure = anchored().target.plot(path=tmp_path / "a.PDF")
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    assert [path.name for path in tmp_path.iterdir()] == ["a.PDF"]
    assert imread(io.BytesIO(figure._repr_png_()[0]))[..., :3].min() < 0.2


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(self, path, **options):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    (tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(Figure, "savefig", interrupted)
    with pytest.raises(KeyboardInterrupt):
        alone().plot(path=tmp_path / "a.png")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_mistakes_are_named(tmp_path):
    for options, message in [
        ({"kind": "funnel"}, "'forest'"),
        ({"kind": "sites", "level": 95}, "level"),
        ({"path": tmp_path / "plot.docx"}, r"\.png"),
        ({"path": 3}, "name of a file"),
        ({"path": tmp_path / "absent" / "plot.png"}, "absent"),
    ]:
        with pytest.raises(fs.FedstanError, match=message):
            alone().plot(**options)
    with pytest.raises(fs.FedstanError, match="'forest', 'trace'"):
        alone().target.plot("sites")


def test_plotting_leaves_matplotlib_as_it_was(tmp_path):
    alone().save(tmp_path / "fit.json")
    script = """
import sys, matplotlib, fedstan
matplotlib.rcParams["font.size"] = 17
before = dict(dict.items(matplotlib.rcParams))  # without choosing a backend, as a plain lookup would
fedstan.load("fit.json").plot(path="a.png")
assert dict(dict.items(matplotlib.rcParams)) == before
assert "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
