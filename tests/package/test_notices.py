"""Every message that names an option or a call can be worded in Python, in R and at the shell."""

import ast
import re
from functools import cache, reduce
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest
from typer.main import get_command

import fedstan as fs
from fedstan.bridge.names import Names, RVoice, in_r_words
from fedstan.cli import app
from fedstan.cli.wording import ShellVoice, for_shell
from fedstan.formulas.encode import code_target
from fedstan.formulas.expression import _WHOLE_TERMS
from fedstan.notice import UNSAID, Notice, Voice, parts_of_call
from fedstan.vocabulary import option_named

ROOT = Path(__file__).parents[2]
# They hold the voices' own words.
VOICES = ("notice.py", "bridge/names.py", "cli/wording.py")
MODULES = sorted(
    name
    for path in (ROOT / "fedstan").rglob("*.py")
    if (name := path.relative_to(ROOT / "fedstan").as_posix()) not in VOICES
)
FORMULA = {name for own in _WHOLE_TERMS.values() for name in own}
MENTION = re.compile(r"(?<![\w-])(\w+)=(?!=)|\bfs\.\w+")


def commands(command=None, path="fedstan"):
    command = command or get_command(app)
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


@cache
def flags():
    return {flag for _, one in commands() for own in one.params for flag in (*own.opts, *own.secondary_opts)}


def unknown_in_call(key):
    function, arguments = parts_of_call(key)
    try:
        in_r = parts_of_call(RVoice().call(key))
    except KeyError:
        yield f"R has no words for {key!r}"
        return
    exported = f"export({in_r[0]})" in (ROOT / "r_wrapper/NAMESPACE").read_text()
    if re.fullmatch(r"[a-z]+_\w+", in_r[0]) and not exported:
        yield f"the R package has no {in_r[0]}"
    if function.startswith("fedstan ") and function not in dict(commands()):
        yield f"the shell has no {function!r}"
    if function.startswith("fs.") and not reduce(
        lambda at, name: getattr(at, name, None), key.partition("(")[0].split(".")[1:], fs
    ):
        yield f"Python has no {function}"
    for argument in arguments or ():
        if "=" in argument and not option_named(argument.partition("=")[0]):
            yield f"there is no option {argument}"


def unknown_in_option(key, spec):
    if not option_named(key):
        yield f"there is no option {key!r}"
        return
    flag = (ShellVoice().option(key, UNSAID) if spec == "option" else ShellVoice().name(key)).split()[0]
    if flag.startswith("--") and not {flag, f"--no-{flag[2:]}"} & flags():
        yield f"the shell has no {flag}"


def faults_of_notice(call):
    if len(call.args) != 1 or not isinstance(getattr(call.args[0], "value", None), str):
        yield "its template is not a literal"
        return
    given = {keyword.arg for keyword in call.keywords}
    for text, key, spec, _ in Formatter().parse(call.args[0].value):
        yield from mentions(text)
        if spec == "call":
            yield from unknown_in_call(key)
        elif spec in ("option", "name"):
            yield from unknown_in_option(key, spec)
        elif key is not None and not {key, None} & given:
            yield f"it has no field {key!r}"


def mentions(text):
    """The formula language's own options are written alike everywhere, but for those that R renames."""
    for found in MENTION.finditer(text):
        option = found[1] and option_named(found[1])
        if not found[1] or (option and not (found[1] in FORMULA and RVoice().name(found[1]) == found[1])):
            yield f"{found[0]!r} is only Python's spelling"


def faults(source):
    tree, said = ast.parse(source), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            said.add(node.value)  # a docstring
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice":
            said.update(node.args[:1])
            yield from (f"line {node.lineno}: {fault}" for fault in faults_of_notice(node))
        elif isinstance(node, ast.JoinedStr | ast.Constant) and node not in said:
            parts = getattr(node, "values", [node])
            said.update(parts)
            text = "".join(part.value if isinstance(part.value, str) else "{}" for part in parts)
            # A message has words; a label or a line of code need not.
            if re.search(r"[a-z]{2} [a-z]{2}", text):
                yield from (f"line {node.lineno}: {fault}" for fault in mentions(text))


def test_every_message_in_the_source_can_be_worded_by_each_voice():
    found = [
        f"{name}, {fault}" for name in MODULES for fault in faults((ROOT / "fedstan" / name).read_text())
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("Notice(f'Pass {x}.')", "not a literal"),
        ("Notice('Pass {levles:option}.')", "no option 'levles'"),
        ("Notice('Use {fs.Tabel:call}.')", "R has no words"),
        ("Notice('Raise {Settings(pionts=...):call}.')", "no option pionts"),
        ("Notice('Column {name!r} is empty.')", "no field 'name'"),
        ("Notice('Rename it with levels=.')", "only Python's"),
        ("warn(f'Rename {name} with levels=.')", "only Python's"),
        ("mend = 'Give it to fs.load.'", "only Python's"),
    ],
)
def test_each_kind_of_fault_is_found(source, fault):
    (found,) = faults(source)
    assert fault in found


READING = " Reading options go in site_data()."


@pytest.mark.parametrize(
    ("notice", "python", "shell", "r"),
    [
        (
            Notice("{missing:option}", missing={"age": [-9, 999]}),
            "missing={'age': [-9, 999]}",
            "--missing age=-9 --missing age=999",
            "missing = list('age' = c(-9, 999))" + READING,
        ),
        (
            Notice("{levels:option}", levels={"y": {...}}),
            "levels={'y': {...}}",
            "--levels y:OLD=NEW",
            "levels = list('y' = list(...))" + READING,
        ),
        (
            Notice("{levels:option}", levels={"a:b": {0: 1}}),
            "levels={'a:b': {0: 1}}",
            "--levels '{'\"'\"'a:b'\"'\"': {0: 1}}'",
            "levels = list('a:b' = list('0' = 1))" + READING,
        ),
        (
            Notice("{name!r} with {id:option}", name="min_cell=3"),
            "'min_cell=3' with id=",
            "'min_cell=3' with --id",
            "'min_cell=3' with id =" + READING,
        ),
        (
            Notice("{small_cells:option} or {min_cell:name}", small_cells="drop"),
            "small_cells='drop' or min_cell",
            "--small-cells drop or --min-cell",
            "fed_disclosure(small_cells = 'drop') or min_cell",
        ),
        (Notice("{decline:option}", decline=True), "decline=True", "--decline", "decline = TRUE"),
        (Notice("{decline:option}", decline=False), "decline=False", "--no-decline", "decline = FALSE"),
        (Notice("{draws:option}", draws=9), "draws=9", "--set draws=9", "fed_settings(draws = 9)"),
        (
            Notice("{Settings.paper(C1=...):call}"),
            "Settings.paper(C1=...)",
            "--paper --set C1=...",
            "paper_settings(C1 = ...)",
        ),
        (
            Notice("{boundary:option}", boundary=[1, 2]),
            "boundary=[1, 2]",
            "boundary=[1, 2]",
            "Boundary.knots = c(1, 2)",
        ),
        (Notice("{C:call}(x)"), "C(x)", "C(x)", "factor(x)"),
        (
            "At 'A': " + Notice("{fedstan check:call}"),
            "At 'A': fedstan check",
            "At 'A': fedstan check",
            "At 'A': check_data()",
        ),
        (
            "Plain levels=, fs.load",
            "Plain levels=, fs.load",
            "Plain levels=, fs.load",
            "Plain levels=, fs.load",
        ),
    ],
)
def test_each_voice_has_its_own_words(notice, python, shell, r):
    assert (Voice().say(notice), for_shell(notice), in_r_words(notice)) == (python, shell, r)


def test_r_renames_terms_and_not_the_values_that_look_like_them():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "sex": ["F", "M", "M"]})
    names = Names(code_target("y ~ sex", frame, outcome="numeric")[0])
    notice = Notice(
        "{term:term}, {cell!r}, {scale:option}", term="sex[T.M]", cell="Intercept", scale="sex[T.M]"
    )
    assert in_r_words(notice, names) == "'sexM', 'Intercept', scale = 'sexM'"


def test_a_refused_value_is_worded_by_each_voice():
    with pytest.raises(fs.FedstanError) as raised:
        fs.Disclosure(max_levels=True)
    assert for_shell(str(raised.value)).startswith("--max-levels is True.")
    assert in_r_words(str(raised.value)).startswith("max_levels is TRUE.")
