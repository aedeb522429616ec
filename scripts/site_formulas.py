"""MkDocs' hook. LaTeX between dollar signs becomes MathML, which a browser draws with no script and no network."""

import re

from latex2mathml.converter import convert

CODE_OR_FORMULA = re.compile(r"`[^`]*`|(\$\$?)([^$]+)\1")
waiting = []


def on_page_markdown(markdown, page, **_):
    """Formulas are set aside until the Markdown has been read, since it would take their underscores for its own."""

    def set_aside(match):
        if not match[1]:
            return match[0]
        waiting.append(convert(match[2], display="block" if match[1] == "$$" else "inline"))
        if unknown := re.search(r"\\[a-zA-Z]+", waiting[-1]):
            raise ValueError(
                f"{page.file.src_uri}: {unknown[0]} has no MathML. Write the formula without it."
            )
        return f"FORMULA{len(waiting) - 1}HERE"

    return CODE_OR_FORMULA.sub(set_aside, markdown) if "/mathematics/" in page.file.src_uri else markdown


def on_page_content(html, **_):
    return re.sub(r"FORMULA(\d+)HERE", lambda match: waiting[int(match[1])], html)
