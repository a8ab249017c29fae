"""Runs the benchmarks, each in its own process on one thread, and writes their tables to docs/benchmarks.md.

With names, only those sections are measured and rewritten.
"""

import os
import platform
import re
import subprocess
import sys
from dataclasses import asdict, is_dataclass
from importlib import import_module
from pathlib import Path

from tests.support.data import DATA, ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
FIRST = ("quality", "tight_market", "speed", "prior", "rivals", "alerts", "doubts")
ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")
HEAD = """# Benchmarks

`./run bench` writes this page, and `./run bench NAME` one section of it. It needs the market data that the
[README](../README.md#tests) describes. Each time stands beside a peer or baseline of the same run.
Unless a section says otherwise, times are the least processor time of several runs, on one thread,
with kernels already compiled. On a shared host, ratios of wall time move by about a fifth from run to run, so
one that is near its target can fall on either side.

Machine: {processor}, {cores} cores, {system}, Python {python}.
"""


def names():
    found = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    return [*FIRST, *(name for name in found if name not in FIRST)]


def table(rows):
    columns = [column for column in rows[0] if any(row[column] not in ("", None) for row in rows)]

    def cell(value):
        return ("yes" if value else "**no**") if isinstance(value, bool) else "" if value is None else value

    lines = [columns, ["---"] * len(columns), *([cell(row[column]) for column in columns] for row in rows)]
    return "\n".join(
        "| " + " | ".join(str(each).replace("|", "\\|") for each in line) + " |" for line in lines
    )


def section(name):
    module, tables = import_module(f"benchmarks.bench_{name}"), []
    for result in module.run():
        row = asdict(result) if is_dataclass(result) else result
        row = {
            key: bool(value) if key == "met" and value is not None else value for key, value in row.items()
        }
        if not tables or list(tables[-1][0]) != list(row):
            tables.append([])
        tables[-1].append(row)
    parts = [f"## {module.TITLE}", f"`./run bench {name}`. {module.METHOD.strip()}", *map(table, tables)]
    return "\n\n".join(parts) + "\n"


def written_sections():
    parts = re.split(r"^(?=## )", PAGE.read_text() if PAGE.exists() else "", flags=re.MULTILINE)[1:]
    return {re.search(r"`./run bench (\w+)`", part)[1]: part.rstrip() + "\n" for part in parts}


def head():
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    processor = model[1] if model else platform.machine()
    return HEAD.format(
        processor=processor, cores=os.cpu_count(), system=platform.system(), python=platform.python_version()
    )


def main(wanted):
    if unknown := set(wanted) - set(names()):
        sys.exit(f"no benchmark is called {', '.join(sorted(unknown))}: choose from {', '.join(names())}")
    if not DATA.exists():
        sys.exit(f"the benchmarks need market data in {DATA}, or where VOLSTREAM_TEST_DATA says")
    failed = []
    for name in wanted or names():
        print(f"Measuring {name}", file=sys.stderr)
        command = [sys.executable, "-c", f"from benchmarks.__main__ import section; print(section({name!r}))"]
        done = subprocess.run(
            command, env=os.environ | dict.fromkeys(ONE_THREAD, "1"), stdout=subprocess.PIPE, text=True
        )
        if done.returncode:
            failed.append(name)
            continue
        text = done.stdout[done.stdout.index("## ") :].rstrip() + "\n"
        print(text)
        sections = written_sections() | {name: text}
        PAGE.write_text("\n".join([head(), *(sections[each] for each in names() if each in sections)]))
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
