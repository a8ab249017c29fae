import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.data import ROOT
from tests.support.manual import PAGES, code_blocks
from tests.support.pipeline import Pipeline
from volstream_services.runtime.stage import Topic


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def running(broker, tmp_path_factory):
    """A pipeline on a small simulated market, and a chain of that market as a file."""
    market = ("feed", "simulate", "--expiries", 6, "--strikes", 40)
    with Pipeline(broker.bootstrap, tmp_path_factory.mktemp("manual")) as pipeline:
        for command in (("snapshot",), ("calibrate",), market):
            pipeline.start(*command)
        assert pipeline.run(*market, "--out", pipeline.folder / "chain.csv").returncode == 0
        pipeline.read(Topic.SURFACES, at_least=1)
        yield pipeline


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=page_name)
def test_every_command_and_snippet_runs(page, running, tmp_path):
    (tmp_path / "chain.csv").write_bytes((running.folder / "chain.csv").read_bytes())
    environment = running.environment | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    # The set-up that ./run does first is what started these tests.
    (tmp_path / "run").write_text('#!/bin/sh\nexec volstream "$@"\n')
    (tmp_path / "run").chmod(0o755)
    python = "\n".join(code for _, code in code_blocks(page, ["python"]))
    commands = [["bash", "-euo", "pipefail", "-c", code] for _, code in code_blocks(page, ["sh"])]
    for command in [*commands, *([[sys.executable, "-c", python]] if python else [])]:
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{command[-1]}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings], (
                target
            )
