"""Arms softgpu when the interpreter starts, then runs any sitecustomize that this one hides."""

import os
import sys
from importlib.machinery import PathFinder

from softgpu import hooks

hooks.install()

_elsewhere = [p for p in sys.path if not os.path.isdir(os.path.join(p, "softgpu", "ptx"))]
_hidden = PathFinder.find_spec("sitecustomize", _elsewhere)
if _hidden is not None:
    from importlib.util import module_from_spec

    _hidden.loader.exec_module(module_from_spec(_hidden))
