"""Installed copies run the demo with no help from the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import tarfile
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Run at start-up from a .pth file, so that the demo's own process says where its code came from.
WITNESS = (
    "import atexit, json, pathlib, sys; atexit.register(lambda json=json, pathlib=pathlib, sys=sys: "
    "pathlib.Path('modules.json').write_text(json.dumps("
    "{n: m.__file__ for n, m in list(sys.modules.items()) if n.split('.')[0] == 'fedstan'})))"
)


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["FEDSTAN_CMDSTAN_ROUTE"] = "existing"
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_vignette_is_found_after_an_install_from_a_clone(tmp_path):
    run(
        "R",
        "CMD",
        "INSTALL",
        "--no-docs",
        "--no-byte-compile",
        "--library=.",
        ROOT / "r_wrapper",
        cwd=tmp_path,
    )
    show = (
        'found <- vignette("fedstan", lib.loc = "."); cat(readLines(file.path(found$Dir, "doc", found$PDF)))'
    )
    page = run("Rscript", "-e", show, cwd=tmp_path)
    assert "<h2>The three steps</h2>" in page
    assert "library(fedstan) groups &lt;- split(" in page


def test_the_r_tarball_needs_no_shell_to_install(tmp_path):
    run(ROOT / "scripts/build_r_package.sh", tmp_path, "--no-build-vignettes", cwd=tmp_path)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as tarball:
        names = tarball.getnames()
    assert "fedstan/inst/python/fedstan/source-requirements.txt" in names
    assert [name for name in names if name.startswith("fedstan/configure")] == []


@pytest.mark.parametrize("origin", ["wheel", "git", "platform wheel"])
def test_an_installed_copy_runs_the_demo(origin, tmp_path):
    scratch, work = tmp_path / "environment", tmp_path / "work"
    work.mkdir()
    venv.create(scratch, symlinks=True)
    (packages,) = scratch.glob("lib/python*/site-packages")
    # A folder named in a .pth file lends its packages, but not its own link to the checkout.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    if origin == "wheel":
        run(
            sys.executable,
            "-m",
            "build",
            "--wheel",
            "--no-isolation",
            "--outdir",
            tmp_path,
            ROOT,
            cwd=tmp_path,
        )
        (requirement,) = tmp_path.glob("*.whl")
    elif origin == "platform wheel":
        run(sys.executable, ROOT / "scripts/build_wheel.py", tmp_path, cwd=tmp_path)
        (requirement,) = tmp_path.glob("fedstan-*-py3-none-linux_*.whl")
    else:
        requirement = f"git+{ROOT.as_uri()}"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(scratch / "bin/python", "-m", "pip", "install", *options, requirement, cwd=tmp_path)
    installed = packages / "fedstan"
    for shipped in (
        "stan/quantile.stan",
        "stan/rank.stan",
        "stan/custom.stan",
        "stan/rank_large.stan",
        "stan/discordant_pairs.hpp",
        "datasets/CREDIT.md",
    ):
        assert (installed / shipped).is_file()

    assert (installed / "compiled").exists() == (origin == "platform wheel")
    if origin == "platform wheel":
        assert str(installed) in run(scratch / "bin/python", ROOT / "scripts/try_wheel.py", cwd=work)
        # The build's own CmdStan is still on this machine, and must not be where the library comes from.
        assert str(installed / "compiled/libtbb.so.2") in run(
            "ldd", installed / "compiled/quantile", cwd=work
        )
    (packages / "witness.pth").write_text(WITNESS)
    printed = run(scratch / "bin/fedstan", "demo", cwd=work)
    assert "waist" in printed
    assert (work / "fedstan-demo.png").read_bytes().startswith(b"\x89PNG")
    modules = json.loads((work / "modules.json").read_text())
    assert "fedstan.toolchain.chains" in modules
    assert [path for path in modules.values() if not Path(path).is_relative_to(installed)] == []
