import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlsddr
from dlsddr.core import jit

PACKAGE = Path(dlsddr.__file__).parent


def test_exp_and_log_match_numpy(rng):
    values, (exp, log) = rng.uniform(-600, 600, 1000), (jit.exp, jit.log)
    both = numba.njit(lambda x: (exp(x), log(np.exp(x))))
    found = np.array([both(x) for x in values])
    assert_allclose(found[:, 0], np.exp(values), rtol=2e-11)
    assert_allclose(found[:, 1], values, atol=1e-12)


@pytest.mark.slow
def test_a_damaged_or_stale_cache_is_compiled_anew(tmp_path):
    core = tmp_path / "dlsddr" / "core"
    shutil.copytree(PACKAGE, core.parent, ignore=shutil.ignore_patterns("__pycache__"))
    callee = "from dlsddr.core.jit import inner\n@inner\ndef value():\n    return {}\n"
    (core / "callee.py").write_text(callee.format(1))
    (core / "caller.py").write_text(
        "from dlsddr.core.callee import value\nfrom dlsddr.core.jit import kernel\n"
        "@kernel\ndef call():\n    return value()\n"
    )

    def run():
        script = "from dlsddr.core.caller import call; print(call(), len(call.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert [run(), run()] == ["1 0", "1 1"]
    for pattern in ("*.nbi", "*.nbc"):
        next(tmp_path.rglob(pattern)).write_bytes(b"")
        assert run() == "1 0"
    (core / "callee.py").write_text(callee.format(20))
    assert run() == "20 0"


@pytest.mark.slow
def test_processes_share_one_compilation_and_say_so(tmp_path):
    script = (
        "import logging, sys, numpy as np; logging.basicConfig(level=20, stream=sys.stdout)\n"
        "from dlsddr.core.pieces.tree import plant_tree as kernel\n"
        "print(flush=True); input(); kernel(np.ones((4, 2))); print(len(kernel.stats.cache_hits))"
    )
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    options["env"] = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    children = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]
    for child in children:
        child.stdout.readline()
    for child in children:
        child.stdin.write("\n")
    outputs = [child.communicate()[0] for child in children]
    assert sorted(output.split()[-1] for output in outputs) == ["0", "1"]
    assert any("Compiling" in output for output in outputs)
