"""What a checkpoint costs early and late in a long run: checkpoints.py [CYCLES [VARIABLES]]."""

import json
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import vfp_nb as vfp
from vfp_nb.cycling.checkpoint_file import Block, CheckpointFile


def measure(cycles: int = 2000, size: int = 10_000) -> dict[str, float]:
    """A run whose model does nothing, so that saving is as large a share as it can be."""
    saves: list[tuple[float, float, int]] = []
    save = CheckpointFile.save

    def timed(file: CheckpointFile, history: list[Block], state: list[Block]) -> None:
        start = time.perf_counter()
        save(file, history, state)
        saves.append((start, time.perf_counter() - start, sum(len(block["times"]) for block in history)))

    seen = [vfp.Observation(0, vfp.GaussianError(std=1), [0], time=k + 1) for k in range(cycles)]
    call = vfp.ETKF(), lambda x, t0, t1: x, np.random.default_rng(0).normal(size=(10, size))
    vfp.assimilate(*call, seen[:2])  # loads the kernels
    with tempfile.TemporaryDirectory() as folder, patch.object(CheckpointFile, "save", timed):
        run = vfp.assimilate(*call, seen, checkpoint=(path := Path(folder) / "run"))
        stored = path.stat().st_size
    starts, seconds, rows = np.array(saves[2:]).T
    first, *_, last = (seconds[part].sum() / rows[part].sum() for part in np.array_split(range(len(rows)), 3))
    return {
        "cost of a cycle's saving, last third over first": last / first,
        "most seconds between saves": np.diff(starts).max(),
        "share of the time spent saving": seconds[:-1].sum() / np.ptp(starts),
        "file over history": stored / (4 * run.mean.nbytes),
    }


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
