"""The doctor's findings on a sound machine and on broken ones."""

import re
import sys

from fedstan.toolchain.doctor import diagnose, render, roles
from fedstan.toolchain.provide import setup


def test_a_set_up_machine_can_play_every_role():
    setup(route="existing")
    checks = diagnose()
    assert [check for check in checks if check.state != "ok" and not check.name.startswith("extra")] == []
    assert render(checks).count(" yes") == 3


def test_a_machine_without_stan_can_still_take_part(machine, monkeypatch):
    monkeypatch.setenv("CXX", "absent-compiler")
    checks = diagnose()
    assert roles(checks) == {
        "source site": [],
        "target with Metropolis": [],
        "target with Stan": ["CmdStan", "compiler"],
    }
    assert all(check.mend for check in checks if check.state != "ok")
    assert re.search(r"(?s)apt-get.*fedstan setup.*target with Stan: +no", render(checks))
    assert not machine.cache.exists()


def test_a_wrong_variable_and_a_broken_package_are_reported(machine, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(machine.home))
    monkeypatch.setitem(sys.modules, "typer", None)
    checks = diagnose()
    assert "typer does not load" in render(checks)
    assert f"CMDSTAN is {machine.home}" in render(checks)
    assert roles(checks)["source site"] == ["packages"]


def test_a_program_that_cannot_start_is_reported(machine):
    setup(archive=machine.release())  # The stand-in's programs are plain text.
    assert roles(diagnose())["target with Stan"] == ["programs"]
