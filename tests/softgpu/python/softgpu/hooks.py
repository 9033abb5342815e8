"""Import hooks that attach CuPy's modules to the software device as they load."""

import sys
from importlib import import_module
from importlib.machinery import PathFinder

# module: (softgpu module, function that receives it once its file is mapped)
BEFORE_EXECUTION = {"cupy_backends.cuda.api.runtime": ("interpose", "attach_runtime")}
# module: (softgpu module, function that receives it once it is ready)
AFTER_EXECUTION = {
    "cupy": ("pool", "watch"),
    "cupy_backends.cuda.libs": ("libraries", "load_placeholders"),
    "cupy_backends.cuda.libs.cublas": ("libraries.blas", "attach"),
    "cupy_backends.cuda.libs.cusparse": ("libraries.sparse", "attach"),
    "cupy_backends.cuda.libs.curand": ("libraries", "refuse_all"),
    "cupy_backends.cuda.libs.cusolver": ("libraries", "refuse_all"),
    "cupy.cuda.cufft": ("libraries", "refuse_plans"),
    "cupy.cuda.thrust": ("libraries", "refuse_all"),
    "cupy.cuda.cub": ("libraries", "refuse_cub"),
    "cupy.random._generator_api": ("libraries", "refuse_generator"),
}


def _notify(table, module):
    if module.__name__ in table:
        owner, function = table[module.__name__]
        getattr(import_module(f"softgpu.{owner}"), function)(module)


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name not in BEFORE_EXECUTION and name not in AFTER_EXECUTION:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def exec_module(module):
            _notify(BEFORE_EXECUTION, module)
            execute(module)
            _notify(AFTER_EXECUTION, module)

        spec.loader.exec_module = exec_module
        return spec


def install():
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
