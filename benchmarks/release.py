"""The released code as a baseline: unpacked from git, and run in a process of its own."""

import os
import pickle
import subprocess
import sys
from functools import cache

from tests.support.data import ROOT

COMMIT = "0b9e5c8"
_CALL = """import importlib, pickle, sys
module, name, arguments = pickle.load(sys.stdin.buffer)
output, sys.stdout = sys.stdout.buffer, sys.stderr
pickle.dump(getattr(importlib.import_module(module), name)(*arguments), output)"""


@cache
def unpacked():
    """It is kept, and its compiled kernels with it."""
    folder = ROOT / ".venv" / f"release-{COMMIT}"
    if not (folder / "services").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMIT, "shared", "services"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def released(function, *arguments):
    """Its result with the release's packages. Its module must import under them, and values be plain."""
    return _call(unpacked(), function, arguments)


def current(function, *arguments):
    """The same with today's packages, so that both start alike."""
    return _call(ROOT, function, arguments)


def _call(tree, function, arguments):
    path = os.pathsep.join(map(str, (tree / "shared", tree / "services", ROOT)))
    task = pickle.dumps((function.__module__, function.__name__, arguments))
    command = [sys.executable, "-c", _CALL]
    return pickle.loads(subprocess.check_output(command, input=task, env=os.environ | {"PYTHONPATH": path}))
