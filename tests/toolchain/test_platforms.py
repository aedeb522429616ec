"""What differs between systems and compilers, tested where the choice is made."""

import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import build_wheel
import pytest
from packaging.requirements import Requirement

import fedstan as fs
from fedstan.errors import FedstanError
from fedstan.runtime.files import replacing
from fedstan.simulation import Design, run_study
from fedstan.toolchain import bundle, fetch, programs, tools
from fedstan.toolchain.doctor import diagnose, roles
from fedstan.toolchain.locate import read_tree
from fedstan.toolchain.provide import setup

KNOWN_HASHES = fetch.OFFICIAL_SHA256


def tool(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("#!/bin/sh\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def bare(machine, monkeypatch, tmp_path):
    """No compiler and no make."""
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    for name in ("CXX", "MAKE"):
        monkeypatch.delenv(name, raising=False)
    return lambda platform: monkeypatch.setattr(tools, "sys", type("sys", (), {"platform": platform}))


@pytest.mark.parametrize("make", ["make", "mingw32-make"])
def test_windows_finds_the_newest_rtools_which_is_not_on_the_path(bare, monkeypatch, tmp_path, make):
    bare("win32")
    for version in ("42", "45"):
        home = tmp_path / version
        monkeypatch.setenv(f"RTOOLS{version}_HOME", str(home))
        newest = tool(home / "usr/bin" / make), tool(home / "x86_64-w64-mingw32.static.posix/bin/g++")
    assert (tools.find_make(), tools.find_compiler()) == newest


@pytest.mark.parametrize(
    ("platform", "advice"),
    [("win32", "Rtools"), ("darwin", "xcode"), ("linux", "apt-get")],
)
def test_the_advice_is_for_this_system_alone(bare, tmp_path, platform, advice):
    bare(platform)
    with pytest.raises(FedstanError) as raised:
        tools.require_build_tools(tmp_path)
    assert [word for word in ("Rtools", "xcode", "apt-get") if word in str(raised.value)] == [advice]


@pytest.mark.parametrize(
    ("system", "processor", "newest"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
@pytest.mark.parametrize(
    ("name", "last", "later"), [("numba", "0.62.1", "0.63.0"), ("scs", "3.2.8", "3.2.9")]
)
def test_only_an_intel_mac_is_held_to_its_last_wheels(system, processor, newest, name, last, later):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    here = {"sys_platform": system, "platform_machine": processor}
    asked = [
        one.specifier
        for one in map(Requirement, project["dependencies"])
        if one.name == name and (one.marker is None or one.marker.evaluate(here))
    ]
    assert all(last in versions for versions in asked)
    assert all(later in versions for versions in asked) == newest


def test_windows_refuses_a_cmdstan_that_rtools_cannot_build_before_unpacking_it(
    machine, monkeypatch, tmp_path
):
    monkeypatch.setattr(fetch, "sys", SimpleNamespace(platform="win32"))
    for archive in (
        machine.release("2.34.1").rename(tmp_path / "renamed.tar.gz"),
        Path(tool(tmp_path / "index.whl")),
    ):
        with pytest.raises(FedstanError, match=r"2\.35 or newer\. Name a newer release"):
            fetch.unpack(archive, tmp_path / "out")
    with pytest.raises(fetch.DownloadError, match=r"2\.35 or newer"):
        fetch.download_index(tmp_path)
    assert read_tree(fetch.unpack(machine.release("2.35.0"), tmp_path / "out")).version == (2, 35, 0)


def test_linux_on_arm_downloads_its_own_release_and_checks_it(official, monkeypatch, tmp_path):
    monkeypatch.setattr(fetch, "OFFICIAL_SHA256", KNOWN_HASHES)
    monkeypatch.setattr(fetch.platform, "machine", lambda: "aarch64")
    with pytest.raises(fetch.DownloadError, match="not the expected 58f0366614"):
        fetch.download_official(tmp_path)
    assert official.paths == ["/v2.39.0/cmdstan-2.39.0-linux-arm64.tar.gz"]


def test_a_windows_wheel_refuses_programs_that_need_gccs_libraries(monkeypatch):
    listings = {"static.exe": ["KERNEL32.dll", "tbb.dll"], "shared.exe": ["tbb.dll", "libstdc++-6.dll"]}
    monkeypatch.setattr(
        build_wheel, "run", lambda *words: "".join(f"\tDLL Name: {one}\n" for one in listings[words[-1].name])
    )
    build_wheel.require_static_runtime(Path("static.exe"))
    with pytest.raises(SystemExit, match=r"needs libstdc\+\+-6\.dll, which.*Rtools"):
        build_wheel.require_static_runtime(Path("shared.exe"))


def test_the_header_that_gcc_13_refuses_is_mended(machine, tmp_path):
    header = "stan/lib/stan_math/lib/tbb_2020.3/include/tbb/task.h"
    archive = machine.release(
        "2.27.0", {**machine.tree_files("2.27.0"), header: "    task* next_offloaded;\n"}
    )
    assert (
        fetch.unpack(archive, tmp_path / "out") / header
    ).read_text() == "    tbb::task* next_offloaded;\n"


def test_no_program_needs_a_precompiled_header_that_the_build_did_not_make(machine, tmp_path):
    cmdstan = read_tree(machine.installed(tmp_path / "cmdstan", "2.36.0"))
    for name in programs.BUILT_IN:
        assert "PRECOMPILED_HEADERS=false" in programs.make_flags(programs.program_source(name), cmdstan)
    assert programs.make_flags(programs.program_source("custom"), cmdstan) == ()


def test_a_file_is_staged_beside_its_destination_and_not_in_a_private_folder(tmp_path):
    with replacing(tmp_path / "reply.json") as staged:
        assert staged.parent == tmp_path
        staged.write_text("{}")
    (tmp_path / "usual").touch()
    assert (tmp_path / "reply.json").stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert sorted(path.name for path in tmp_path.iterdir()) == ["reply.json", "usual"]


@pytest.fixture
def platform_wheel(bare, monkeypatch, tmp_path):
    bare(sys.platform)
    monkeypatch.setattr(bundle, "FOLDER", tmp_path / "compiled")
    for name in programs.BUILT_IN:
        tool(bundle.bundled_program(name))
    (bundle.FOLDER / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")


def test_many_fits_of_ones_own_stan_code_ask_for_cmdstan_before_any_begins(platform_wheel):
    def never(*_):
        pytest.fail("The work began.")

    model = fs.Custom("y ~ x", never, name="mine", stan="real objective() { return 0; }")
    design = Design("mine", model, never, {"x": 1}, [])
    with pytest.raises(FedstanError, match=r"^CmdStan 2\.27 or newer was not found"):
        run_study(design, sizes=[50], replications=2, seed=1, sampler="stan")
    with pytest.raises(FedstanError, match=r"^CmdStan 2\.27 or newer was not found"):
        fs.scan.fit_target([model], "unread.csv")


def test_a_platform_wheel_needs_no_tools_until_there_is_stan_code_of_ones_own(platform_wheel, machine):
    assert setup().path == bundle.FOLDER
    assert not any(roles(diagnose()).values())
    assert programs.executable_for(programs.program_source("rank"))[0] == bundle.FOLDER / "rank"
    with pytest.raises(FedstanError, match="fedstan setup"):
        programs.executable_for(programs.program_source("custom"))
    assert not machine.cache.exists()
