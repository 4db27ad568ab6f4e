"""Timers shared by the benchmarks."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Mapping
from typing import Any

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VFP_THREADS"), "1")


def race(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The best time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def in_process(*command: object, **environment: str) -> Any:
    """What a command prints as JSON on its last line."""
    settings = os.environ | ONE_THREAD | {"MPLBACKEND": "agg"} | environment
    done = subprocess.run(
        list(map(str, command)), env=settings, check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(done.stdout.splitlines()[-1])
