"""The cache of executables, and the validity of the programs in old and current Stan."""

import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedstan.errors import FedstanError
from fedstan.toolchain.locate import CmdStan, find_cmdstan
from fedstan.toolchain.programs import (
    BUILT_IN,
    HEADER_OPTIONS,
    compile_programs,
    executable_path,
    program_source,
)

ROOT = Path(__file__).parents[2]
CURRENT_STANC = ROOT / ".venv/tools/stan/2.37/stanc"


@pytest.mark.parametrize("program", sorted(ROOT.glob("stan/*.stan")), ids=lambda path: path.name)
@pytest.mark.parametrize("compiler", ["installed", "2.37"])
def test_stanc_accepts_every_program(program, compiler, tmp_path):
    stanc = find_cmdstan().stanc if compiler == "installed" else CURRENT_STANC
    assert stanc.is_file(), "Run `make test-tools`."
    options = HEADER_OPTIONS if BUILT_IN.get(program.stem) else ()
    command = [stanc, *options, f"--o={tmp_path / 'out.hpp'}", program]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert program_source(program.stem) == program.read_text(encoding="utf-8")


def test_a_syntax_error_is_shown_with_its_line():
    source = "functions {\n  real objective(vector theta) { return thetta[1]; }\n}"
    with pytest.raises(FedstanError, match=r"(?s)refused.*line 2.*thetta.*Correct.*sampler=.metropolis"):
        compile_programs([source], find_cmdstan())[0]


@pytest.fixture
def tree(machine):
    return machine.installed(machine.home / ".cmdstan/cmdstan-2.30.0")


def test_a_program_is_compiled_again_only_when_something_changes(machine, tree, monkeypatch):
    paths = [compile_programs(["one"], find_cmdstan())[0], compile_programs(["two"], find_cmdstan())[0]]
    assert [
        compile_programs(["one"], find_cmdstan())[0],
        compile_programs(["two"], find_cmdstan())[0],
    ] == paths
    assert len(machine.make_log()) == 2
    machine.installed(tree, "2.31.0")
    paths.append(compile_programs(["one"], find_cmdstan())[0])
    (tree / "make").mkdir()
    (tree / "make/local").write_text("STAN_THREADS=true")
    paths.append(compile_programs(["one"], find_cmdstan())[0])
    monkeypatch.setenv("CMDSTAN", str(tree.rename(machine.home / "moved")))
    paths.append(compile_programs(["one"], find_cmdstan())[0])
    assert len(set(paths)) == len(machine.make_log()) == 5
    assert [path.read_text() for path in paths] == ["one", "two", "one", "one", "one"]


def test_only_built_in_programs_lose_their_range_checks(machine, tree):
    for source in (program_source("rank"), program_source("rank") + " ", program_source("custom")):
        compile_programs([source], find_cmdstan())[0]
    assert machine.make_log() == ["compile true", "compile ", "compile "]


def test_a_changed_header_is_compiled_again(machine, tree, monkeypatch, tmp_path):
    source, copy = program_source("rank_large"), shutil.copytree(ROOT / "stan", tmp_path / "stan")
    first = compile_programs([source], find_cmdstan())[0]
    monkeypatch.setattr("fedstan.toolchain.programs.programs_dir", lambda: copy)
    assert compile_programs([source], find_cmdstan())[0] == first
    (copy / BUILT_IN["rank_large"]).write_text("// changed")
    assert compile_programs([source], find_cmdstan())[0] != first


def test_a_failed_compilation_leaves_nothing(machine, tree, monkeypatch):
    monkeypatch.setenv("BEFORE_MAKE", "echo 'ld: error: no space'; exit 1")
    with pytest.raises(FedstanError, match=r"(?s)could not be compiled.*no space.*fedstan setup"):
        compile_programs(["one"], find_cmdstan())[0]
    assert [path for path in (machine.cache / "programs").iterdir() if path.name != "lock"] == []


@settings(max_examples=40)
@given(st.lists(st.tuples(st.text(max_size=4), st.integers(27, 29)), min_size=2, max_size=6, unique=True))
def test_different_programs_or_versions_never_share_an_executable(cases):
    paths = {executable_path(source, CmdStan(ROOT / "absent", (2, minor, 0))) for source, minor in cases}
    assert len(paths) == len(cases)


def test_importing_the_toolchain_does_nothing(machine, python):
    process = python("import sys, fedstan.toolchain.chains; print('cmdstanpy' in sys.modules)")
    assert process.communicate() == ("False\n", "")
    assert not machine.cache.exists()
