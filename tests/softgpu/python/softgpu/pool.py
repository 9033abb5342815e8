"""Tells the device which bytes of a memory pool are handed out, for exact bounds checks."""

import threading

from . import device


def watch(cupy):
    if not device.option("POOL_CHECK", 1, 0, 1):
        return
    mark = device.library().softgpu_pool_chunk

    class Watcher(cupy.cuda.MemoryHook):
        name = "softgpu"

        def malloc_postprocess(self, *, size, mem_size, mem_ptr, **_):
            mark(mem_ptr, size, mem_size)

        def free_preprocess(self, *, mem_size, mem_ptr, **_):
            mark(mem_ptr, 0, mem_size)

    # Hooks belong to a thread, so every new thread needs its own.
    bootstrap = threading.Thread._bootstrap_inner

    def bootstrap_watched(thread):
        Watcher().__enter__()
        bootstrap(thread)

    threading.Thread._bootstrap_inner = bootstrap_watched
    Watcher().__enter__()
