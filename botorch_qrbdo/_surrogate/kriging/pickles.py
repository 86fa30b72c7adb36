"""The modules that a pickled model of an earlier release names."""

import importlib
import sys

_OLD_PACKAGE = "botorch_qrbdo._models"
_RENAMED = {"kriging": "model"}
_KEPT = ("covariance", "cpu", "cpu_extras", "process", "warps")


def answer_to_old_names() -> None:
    """Let `pickle` and `torch.load` find the classes of a Kriging model where earlier releases had them."""
    sys.modules[_OLD_PACKAGE] = sys.modules[__package__]
    for old in (*_RENAMED, *_KEPT):
        sys.modules[f"{_OLD_PACKAGE}.{old}"] = importlib.import_module(f"{__package__}.{_RENAMED.get(old, old)}")
