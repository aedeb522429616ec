"""Build a wheel for this platform that carries the compiled Stan programs.

Usage: python scripts/build_wheel.py FOLDER. It provides CmdStan as `fedstan setup` does.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from fedstan.toolchain.bundle import bundled_program
from fedstan.toolchain.locate import CmdStan
from fedstan.toolchain.programs import BUILT_IN, compile_programs, program_source
from fedstan.toolchain.provide import provide_cmdstan
from fedstan.toolchain.tools import search_path

ROOT = Path(__file__).resolve().parents[1]
MATH = "stan/lib/stan_math"
# The compiled programs hold code from each of these, whose licences ask to go with it.
LICENCES = {
    "CmdStan": "LICENSE",
    "Stan": "stan/LICENSE*",
    "Stan-Math": f"{MATH}/LICENSE*",
    "TBB": f"{MATH}/lib/tbb_*/LICENSE*",
    "Boost": f"{MATH}/lib/boost_*/LICENSE*",
    "Eigen": f"{MATH}/lib/eigen_*/COPYING.MPL2",
    "SUNDIALS": f"{MATH}/lib/sundials_*/LICENSE*",
}


def run(*command: object) -> str:
    path = os.pathsep.join([sysconfig.get_path("scripts"), search_path()])  # patchelf comes through pip
    words = [shutil.which(str(command[0]), path=path) or str(command[0]), *map(str, command[1:])]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def platform_tag() -> str:
    """A Mac's Python may be built for two processors, but the programs are for this one."""
    if sys.platform == "darwin":
        import platform

        version = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
        return f"macosx_{version.split('.')[0]}_0_{platform.machine()}"
    return re.sub(r"[-.]", "_", sysconfig.get_platform())


def libraries(cmdstan: CmdStan) -> list[Path]:
    tbb = cmdstan.path / MATH / "lib/tbb"
    if sys.platform == "win32":
        return [tbb / "tbb.dll"]
    return list(tbb.glob("libtbb*.dylib")) if sys.platform == "darwin" else [tbb / "libtbb.so.2"]


def require_static_runtime(binary: Path) -> None:
    """On Windows. GCC's own libraries may be passed on only with their source, unless they are linked in."""
    if needed := re.findall(r"DLL Name: (lib\S+)", run("objdump", "-p", binary)):
        sys.exit(
            f"{binary.name} needs {', '.join(needed)}, which the wheel cannot carry. Put the compiler of "
            "Rtools 4.2 or later first on PATH, delete fedstan's cache, and build again."
        )


def relocate(program: Path, cmdstan: CmdStan) -> None:
    """Make it look for its libraries beside itself, as a program does anyway on Windows."""
    if sys.platform == "darwin":
        run("install_name_tool", "-rpath", cmdstan.path / MATH / "lib/tbb", "@loader_path", program)
        run("codesign", "--force", "--sign", "-", program)
    elif sys.platform != "win32":
        run("strip", program)
        run("patchelf", "--set-rpath", "$ORIGIN", program)


def fill(folder: Path, cmdstan: CmdStan) -> None:
    (folder / "licences").mkdir(parents=True)
    (folder / "makefile").write_text(f"CMDSTAN_VERSION := {'.'.join(map(str, cmdstan.version))}\n")
    for library in libraries(cmdstan):
        shutil.copy(library, folder)
    for name, executable in zip(
        BUILT_IN, compile_programs(list(map(program_source, BUILT_IN)), cmdstan), strict=True
    ):
        relocate(Path(shutil.copy(executable, folder / bundled_program(name).name)), cmdstan)
    for name, pattern in LICENCES.items():
        for licence in sorted(cmdstan.path.glob(pattern))[:1]:
            shutil.copy(licence, folder / "licences" / f"{name}.txt")
    if sys.platform == "win32":
        for binary in (*folder.glob("*.exe"), *folder.glob("*.dll")):
            require_static_runtime(binary)
        shutil.copy(ROOT / "scripts/licences/winpthreads.txt", folder / "licences")


def main(destination: Path) -> None:
    cmdstan = provide_cmdstan()
    destination.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        scratch, wheel = Path(name), (sys.executable, "-m", "wheel")
        run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", scratch)
        run(*wheel, "unpack", next(scratch.glob("*.whl")), "--dest", scratch / "unpacked")
        (tree,) = (scratch / "unpacked").iterdir()
        fill(tree / "fedstan/compiled", cmdstan)
        (about,) = tree.glob("*.dist-info/WHEEL")
        text = about.read_text().replace("Root-Is-Purelib: true", "Root-Is-Purelib: false")
        about.write_text(text.replace("py3-none-any", f"py3-none-{platform_tag()}"))
        print(run(*wheel, "pack", tree, "--dest-dir", destination).strip())


if __name__ == "__main__":
    output = Path(sys.argv[1]).resolve()
    os.chdir(ROOT)
    main(output)
