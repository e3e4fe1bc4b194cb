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
    callee = "from dlsddr.core.jit import subroutine\n@subroutine\ndef value():\n    return {}\n"
    (core / "callee.py").write_text(callee.format(1))
    (core / "caller.py").write_text(
        "from dlsddr.core.callee import value\nfrom dlsddr.core.jit import compiled\n"
        "@compiled\ndef call():\n    return value()\n"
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
        "from dlsddr.core.gaussians.boxes import build_hierarchy as kernel\n"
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


CONNECT = (
    "import numpy as np; from dlsddr.core.modes import tree\n"
    "print(*tree.connect(np.array([[1, 2]]), 3), len(tree._join.stats.cache_hits))"
)


def run_python(script, *before, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [*before, sys.executable, "-W", "error::UserWarning", "-c", script]
    return subprocess.check_output(command, env=environment, text=True).strip()


@pytest.mark.slow
def test_a_prepared_cache_is_used_where_nothing_can_be_written(tmp_path):
    # Root writes anywhere, unless it gives up that right.
    limited = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if limited and not shutil.which("setpriv"):
        pytest.skip("root cannot make a folder read-only without setpriv")
    shutil.copytree(PACKAGE, tmp_path / "dlsddr", ignore=shutil.ignore_patterns("__pycache__"))
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{CONNECT}"
    places = {"NUMBA_CACHE_DIR": tmp_path / "cache", "XDG_CACHE_HOME": tmp_path / "home"}
    assert run_python(script, **places) == "0 1 1 0"
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    try:
        assert run_python(script, *limited, **places) == "0 1 1 1"
        assert not (tmp_path / "home").exists()
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


@pytest.mark.slow
def test_without_the_compiler_a_small_fit_still_runs():
    script = (
        "import dlsddr.jobs.runner, dlsddr.plot, dlsddr.baselines\n"
        "X, _ = dlsddr.datasets.three_blobs(40, random_state=0)\n"
        "print(dlsddr.LSLDGC(random_state=0).fit(X).n_clusters_)"
    )
    assert run_python(script, NUMBA_DISABLE_JIT=1) == "3"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["event.install_listener", "cpu.CPUTargetOptions"])
def test_kernels_run_when_numbas_private_parts_have_moved(name, tmp_path):
    script = f"""
import numba.core.cpu, numba.core.event
moved = numba.core.{name}
del numba.core.{name}
import dlsddr.core.modes.tree
from dlsddr.core.spline.bricks import Bricks
numba.core.{name} = moved  # Numba itself would know where they are
{CONNECT}
print(Bricks.at(np.array([[0], [1]]), np.zeros(1)).is_whole().sum())
"""
    assert run_python(script, NUMBA_CACHE_DIR=tmp_path).split() == ["0", "1", "1", "0", "5"]


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 4])
def test_the_helper_compiles_what_a_fit_needs_and_nothing_compiles_twice(size):
    route = "lattice" if size == 2 else "kernels"
    script = f"""
import sys, dlsddr
from dlsddr.core.fields import warm_up
def kernels():
    modules = [m for name, m in sys.modules.items() if name.startswith("dlsddr.core")]
    found = [k for module in modules for k in vars(module).values() if hasattr(k, "py_func")]
    return {{k: len(k.signatures) for k in found}}
warm_up.compile_shared(), warm_up.compile_route("{route}", 0)
warmed = sum(kernels().values())
dlsddr.LSLDGC(random_state=0).fit(dlsddr.datasets.three_blobs(150, n_features={size})[0])
print(warmed >= 8, [k.__name__ for k, count in kernels().items() if count > 1])
"""
    assert run_python(script) == "True []"
