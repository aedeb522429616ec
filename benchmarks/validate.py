"""Simulate coverage and width, and write the tables and figures of docs/validation.md.

Run `.venv/bin/python benchmarks/validate.py`, or name parts: `paper hard tail shifted literal`. Replications
are recorded under build/validation, so a run resumes; delete that folder after changing the method.
"""

import sys
from functools import cache

import numpy as np
from designs import HARD, SHIFT_SIZE, SHIFTED, UNEVEN_TAIL
from pages import DOCS, RECORDS, markdown, publish
from scipy.stats import chi2, kstest

import fedstan as fs
from fedstan.runtime.threads import thread_count
from fedstan.simulation import paper_design, run_study

SEED = 2505
MODELS, REPLICATIONS = ("quantile", "auc"), 200
SIZES = (250, 1000)


def study(record, designs, sizes, replications=REPLICATIONS, **options):
    RECORDS.mkdir(parents=True, exist_ok=True)
    options = {"seed": SEED, "workers": thread_count(), "checkpoint": RECORDS / f"{record}.jsonl", **options}
    return run_study(designs, sizes=sizes, replications=replications, **options)


def settings_of(model):
    return [paper_design(f"{model}-{k}") for k in (1, 2, 3)]


@cache
def default_study(model):
    methods = ["target", "adaptive", "all", "oracle", "partial"]
    return study(model, settings_of(model), SIZES, methods=methods)


def cell(result, design, n):
    """One design and size, by method, at the design's headline term."""
    table = result.summary()
    return table[
        (table["design"] == design.name) & (table["n"] == n) & (table["term"] == design.term)
    ].set_index("method")


def coverage(row):
    return f"{row['coverage']:.3f}"


def both(row):
    return f"{row['coverage']:.3f}, {row['width']:.3f}"


def paper():
    rows, pooled, laws = [], [], []
    for model in MODELS:
        result = default_study(model)
        result.plot(DOCS / "figures" / f"coverage-{model}.png")
        chosen = result.sites().groupby(["design", "n", "eligible"])["chosen"].mean()
        every_term = (
            result.summary().query("method == 'adaptive'").groupby(["design", "n"])["coverage"].mean()
        )
        for design in settings_of(model):
            for n in SIZES:
                by = cell(result, design, n)
                adaptive = by.loc["adaptive"]
                rows.append([
                    design.name, n, coverage(by.loc["target"]), f"**{coverage(adaptive)}**",
                    f"{every_term[design.name, n]:.3f}", coverage(by.loc["oracle"]), coverage(by.loc["all"]),
                    *(f"{adaptive['width'] / by.loc[other, 'width']:.2f}" for other in ("oracle", "target")),
                    " / ".join(f"{chosen[design.name, n, eligible]:.2f}" for eligible in (True, False)),
                    int(adaptive["failed"]),
                ])  # fmt: skip
        means = result.summary().groupby(["design", "method", "n"])[["coverage", "width"]].mean()
        for design in settings_of(model):
            partial = means.loc[design.name, "partial"]
            widths = partial["width"] / means.loc[design.name, "target"]["width"]
            pooled.append([design.name, *(f"{coverage(partial.loc[n])}, {widths[n]:.2f}" for n in SIZES)])
        # One source from each replication, since sources share their target's error.
        first = result.statistics.query("site == 'site1'")
        d = 5 if model == "quantile" else 4
        for n, values in first.groupby("n")["statistic"]:
            rejected = (f"{np.mean(values > chi2.isf(level, d)):.3f}" for level in (0.05, 0.01))
            laws.append(
                [
                    model,
                    n,
                    len(values),
                    f"{values.mean() / d:.2f}",
                    *rejected,
                    f"{kstest(values, 'chi2', [d]).pvalue:.2g}",
                ]
            )
    header = ["Setting", "n", "Target only", "Wald", "Wald, all terms", "Oracle", "Full borrowing"]
    header += ["Width / oracle's", "Width / target's", "Eligible / others chosen", "Failed"]
    publish("validation.md", "paper", markdown(header, rows))
    publish("validation.md", "paper-partial", markdown(["Setting", *(f"n = {n:,}" for n in SIZES)], pooled))
    header = [
        "Model",
        "n",
        "Statistics",
        "Mean / degrees of freedom",
        "Rejected at 5%",
        "At 1%",
        "Kolmogorov-Smirnov p",
    ]
    publish("validation.md", "statistic", markdown(header, laws))


def literal():
    rows = []
    for model in MODELS:
        options = {"settings": fs.Settings.paper(), "methods": ["adaptive"]}
        result = study(f"literal-{model}", settings_of(model), SIZES[0], **options)
        for design in settings_of(model):
            ours, theirs = (cell(s, design, SIZES[0]).loc["adaptive"] for s in (default_study(model), result))
            rows.append([design.name, SIZES[0], both(ours), both(theirs), int(theirs["failed"])])
    header = ["Setting", "n", "Defaults: coverage, width", "`Settings.paper()`: coverage, width", "Failed"]
    publish("validation.md", "literal", markdown(header, rows))


def hard():
    rows = []
    for design in HARD:
        result = study("hard", design, 500, methods=["target", "adaptive", "oracle"])
        by, terms = (
            cell(result, design, 500),
            result.summary().query("method == 'adaptive'").set_index("term"),
        )
        worst = terms["coverage"].idxmin()
        rows.append([
            design.name, coverage(by.loc["target"]), f"**{coverage(by.loc['adaptive'])}**",
            f"{terms['coverage'].mean():.3f}", f"{coverage(terms.loc[worst])} ({worst})",
            f"{by.loc['adaptive', 'width'] / by.loc['oracle', 'width']:.2f}",
            f"{by.loc['adaptive', 'warned']:.2f}", int(by.loc["adaptive", "failed"]),
        ])  # fmt: skip
        print(*rows[-1], file=sys.stderr)
    header = [
        "Design",
        "Target only",
        "Wald",
        "Wald, all terms",
        "Worst term",
        "Width / oracle's",
        "Warned",
        "Failed",
    ]
    publish("validation.md", "hard", markdown(header, rows))


def tail():
    methods = {"target": "Target only", "adaptive": "Wald", "partial": "Partial"}
    table = study("tail", UNEVEN_TAIL, 500, 400, methods=list(methods)).summary()
    by_term = table.pivot(index="term", columns="method", values="coverage")[list(methods)]
    rows = [[term, *(f"{one:.3f}" for one in row)] for term, *row in by_term.itertuples()]
    publish("validation.md", "tail", markdown(["Term", *methods.values()], rows))


def shifted():
    methods = ["partial", "adaptive", "robust"]
    result, rows = study("shifted", SHIFTED, SHIFT_SIZE, 120, methods=["target", *methods]), []
    for design in sorted(SHIFTED, key=lambda design: design.name.split(",")[0]):
        by = cell(result, design, SHIFT_SIZE)
        widths = by["width"] / by.loc["target", "width"]
        rows.append([*design.name.split(", "), *(f"{coverage(by.loc[m])}, {widths[m]:.2f}" for m in methods)])
    publish(
        "validation.md", "shifted", markdown(["Shifted sources", "Shift", "Partial", "Wald", "Robust"], rows)
    )


PARTS = {part.__name__: part for part in (paper, hard, tail, shifted, literal)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(f"The parts are {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
