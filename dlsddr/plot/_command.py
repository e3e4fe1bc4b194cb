"""The command that makes another cut of a result, up to the number that ends it."""

import shlex
from typing import Any

from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.io.storage.stores import redact

# Parameters whose flags have other names than their own.
_FLAGS = {"ridge_dim": "dim", "n_centers": "centers", "n_bootstrap": "bootstrap"}
_FLAGS |= {"random_state": "seed"}
# The slider sets the first, and the others have no flag.
_LEFT_OUT = "min_significance", "n_folds", "fold_average"


def cut_command(store: Any, header: dict[str, Any], parameters: dict[str, Any]) -> str:
    """Clusters are cut from the stored model. Curves and sheets are traced again."""
    options = header.get("reading", {}).copy()
    options["weights"] = None if header["weights"] == "an array" else header["weights"]
    if header["job"] == "cluster":
        is_named = not redact(store).startswith("memory:")
        options["model"], last = redact(store) if is_named else "RESULT", "--clusters"
    else:
        usual, last = LSDRF(random_state=0).get_params(), "--min-significance"
        options |= {k: v for k, v in parameters.items() if v != usual[k] and k not in _LEFT_OUT}
    source = "INPUT" if header["source"].startswith("the given ") else header["source"]
    words = ["dlsddr", header["job"], f"./{source}" if source[:1] == "-" != source else source]
    flags = [
        flag for name, value in options.items() if value is not None for flag in _flags(name, value)
    ]
    return shlex.join([*words, "cut.zarr", *flags, last])


def _flags(name: str, value: Any) -> list[str]:
    flag, values = (
        _FLAGS.get(name, name).replace("_", "-"),
        value if isinstance(value, list) else [value],
    )
    if name == "geometry":
        return [f"--{value}"]
    if isinstance(value, bool):
        return [f"--{'' if value else 'no-'}{flag}"]
    words = ["none" if each is None else str(each) for each in values]
    # With "=", a value may begin with a dash.
    return [f"--{flag}={word}" for word in (words if name == "missing" else [",".join(words)])]
