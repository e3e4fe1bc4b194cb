"""Fuzz one parser with atheris: ``python tests/fuzzing/fuzz.py TARGET [LIBFUZZER FLAGS]``.

The shortest input for each kind of failure goes to ``build/fuzzing/TARGET/failures``, and the
fuzzer goes on. A crash or a hang ends it, and leaves its input in the folder above.
"""

import hashlib
import logging
import os
import sys
import tempfile
import traceback
from pathlib import Path

import atheris

WORK = Path("build/fuzzing").absolute()
# So that an index out of range in compiled code is an error.
os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(WORK / "compiled"))


def main(name, *flags):
    from targets import TARGETS

    logging.disable()
    (check, seeds), own = TARGETS[name], WORK / name
    for folder in own / "corpus", own / "failures":
        folder.mkdir(parents=True, exist_ok=True)

    def try_one(data):
        try:
            check(data, scratch)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [(f.name, f.line) for f in frames if "site-packages" not in f.filename]
            kind = hashlib.sha256(repr((type(error), ours[-1])).encode()).hexdigest()[:8]
            path = own / "failures" / kind
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)
                path.with_suffix(".txt").write_text(traceback.format_exc())

    with tempfile.TemporaryDirectory(dir=own) as folder:
        scratch = Path(folder)
        for number, seed in enumerate(seeds(scratch)):
            (own / "corpus" / f"seed-{number}").write_bytes(seed)
            try_one(seed)  # which imports and compiles before the clock runs
        usual = "-max_total_time=600", "-timeout=120", "-max_len=2048", "-rss_limit_mb=6000"
        atheris.Setup([name, *usual, f"-artifact_prefix={own}/", *flags, f"{own}/corpus"], try_one)
        atheris.Fuzz()


if __name__ == "__main__":
    # Numba cannot compile what is instrumented, so the mathematics is imported first.
    for path in (*Path("dlsddr/core").rglob("[a-z]*.py"), *Path("dlsddr/legacy").glob("[a-z]*.py")):
        __import__(".".join(path.with_suffix("").parts))
    with atheris.instrument_imports(include=["dlsddr"]):
        import dlsddr.estimators.loading  # noqa: F401
    main(*sys.argv[1:])
