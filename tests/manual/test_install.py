import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support.data import ROOT

BUILT_FROM = ("pyproject.toml", "README.md", "LICENSE", "shared", "services")


def run(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def uv(*arguments):
    return run(shutil.which("uv", path=Path(sys.executable).parent) or "uv", *arguments)


def from_wheel(folder):
    uv("build", "--wheel", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def from_git(folder):
    """The working tree, committed afresh, so that the test does not need the checkout's history."""
    git = ("git", "--git-dir", folder / ".git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    run("git", "init", "--quiet", folder)
    run(*git, "--work-tree", ROOT, "add", *BUILT_FROM, cwd=ROOT)
    run(*git, "--work-tree", ROOT, "commit", "--quiet", "--message", "Test", cwd=ROOT)
    return f"git+{folder.as_uri()}"


def install(source, folder):
    """A new environment with the package alone. It borrows the dependencies, and the compiled kernels."""
    uv("venv", "--python", sys.executable, folder)
    uv("pip", "install", "--python", folder / "bin" / "python", "--no-deps", source)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for kernel in (ROOT / "shared").rglob("*.nb[ic]"):
        copy = packages / kernel.relative_to(ROOT / "shared")
        copy.parent.mkdir(exist_ok=True, parents=True)
        shutil.copy(kernel, copy)
    return folder / "bin"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_installed_outside_the_checkout_it_fits_and_runs_the_demo(source, tmp_path):
    programs = install(source(tmp_path / "source"), tmp_path / "environment")
    volstream = programs / "volstream"
    outside = {"cwd": tmp_path, "env": {name: x for name, x in os.environ.items() if name != "PYTHONPATH"}}
    where = run(programs / "python", "-c", "import volstream; print(volstream.__file__)", **outside)
    assert where.startswith(str(tmp_path))

    run(volstream, "feed", "simulate", "--expiries", 5, "--strikes", 30, "--out", "chain.csv", **outside)
    assert (
        json.loads(run(volstream, "fit", "chain.csv", "--json", **outside))["quality"]["share_inside"] > 0.95
    )

    command = [volstream, "demo", "chain.csv", "--duration", "120"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **outside
    ) as demo:
        try:
            shown = ""
            while not (
                (address := re.search(r"http://127\.0\.0\.1:\d+", shown)) and re.search(r"SIM.*%", shown)
            ):
                line = demo.stdout.readline()
                assert line, shown
                shown += line
            with build_opener(ProxyHandler({})).open(address[0], timeout=30) as page:
                assert b"<title>" in page.read()
        finally:
            demo.terminate()


def test_help_answers_without_importing_the_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "volstream_services", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "calibrate" in done.stdout
    assert not re.findall(r"\| +(numpy|scipy|numba|polars|kafka)$", done.stderr, re.MULTILINE)
