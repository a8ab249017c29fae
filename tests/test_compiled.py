import shutil
import subprocess
import sys
from pathlib import Path

import volstream

KERNEL = "from volstream.compiled import kernel\n{imports}\n@kernel\ndef {name}():\n    return {value}\n"


def test_cached_kernel_is_rebuilt_when_it_or_a_kernel_that_it_calls_changes(tmp_path):
    package = tmp_path / "volstream"
    package.mkdir()
    (package / "__init__.py").touch()
    for name in ("compiled.py", "kernel_cache.py"):
        shutil.copy(Path(volstream.__file__).with_name(name), package)
    imports = "from volstream.inner import inner"
    script = "from volstream.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"

    def result_and_cache_hits(value, factor=1):
        outer = KERNEL.format(imports=imports, name="outer", value=f"{factor} * inner()")
        (package / "outer.py").write_text(outer)
        (package / "inner.py").write_text(KERNEL.format(imports="", name="inner", value=value))
        command = [sys.executable, "-B", "-c", script]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout.split()

    assert [result_and_cache_hits(value) for value in (1, 1, 22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
    # The callee now comes from the cache, and is linked into a new caller.
    assert [result_and_cache_hits(22, factor=3) for _ in range(2)] == [["66", "0"], ["66", "1"]]
