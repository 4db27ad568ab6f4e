"""Restarts, observations and run files for the program in toy_model.py."""

import json
import shutil
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
import toy_model
from toy_model import COLUMNS, ROWS, SIZE

LAT = 10.0 * np.arange(ROWS)
LON = 60.0 * np.arange(COLUMNS)
START = np.datetime64("2020-01-01T00:00:00")
HOUR = np.timedelta64(1, "h")
STEP = np.array([toy_model.stepped(list(one)) for one in np.eye(SIZE)]).T
COMMAND = [sys.executable, "-S", "model.py", "{input}", "{output}", "{start}", "{end}"]
ERROR = 0.5


def write_restart(path, x, hidden):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, values in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        clock = file.createVariable("time", "f8")
        clock.units = "hours since 2020-01-01"
        clock[...] = 0
        for name, values in (("hidden", hidden), ("x", x)):
            variable = file.createVariable(name, "f8", ("lat", "lon"))
            variable.coordinates = "time"
            variable[:] = values.reshape(ROWS, COLUMNS)


def read(pattern, name="x"):
    found = []
    for path in sorted(Path().glob(pattern)):
        with netCDF4.Dataset(path) as file:
            found.append(np.ravel(file[name][...].data))
    return np.array(found)


def set_up(members=5, hours=(6, 12), seed=0):
    """In the current folder. Returns the first ensemble, and the rows with the points that they observe."""
    rng = np.random.default_rng(seed)
    shutil.copy(toy_model.__file__, "model.py")
    first = rng.normal(size=(members, SIZE))
    for k, member in enumerate(first):
        write_restart(f"state/m{k}.nc", member, rng.normal(size=SIZE))
    points = np.concatenate([rng.choice(SIZE, 3, replace=False) for _ in hours])
    rows = pd.DataFrame({"lat": LAT[points // COLUMNS], "lon": LON[points % COLUMNS], "variable": "x"})
    rows = rows.assign(value=rng.normal(size=len(rows)).round(3), error_std=ERROR)
    rows = rows.assign(time=(START + HOUR * np.repeat(hours, 3)).astype(str))
    rows.to_csv("obs.csv", index=False)
    run_file()
    return first, rows.assign(point=points, hour=np.repeat(hours, 3))


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(one)}" for key, one in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return str(value) if isinstance(value, np.datetime64 | float) else json.dumps(value)


def run_file(cycles=2, **changes):
    """Write run.toml. Each keyword is a table, whose keys are added, or removed by None."""
    tables = {
        "ensemble": {"members": "state/*.nc"},
        "model": {"command": COMMAND},
        "cycle": {"start": START, "end": START + 6 * cycles * HOUR, "every": "6h", "output": "run"},
        "observations": {"files": ["obs.csv"]},
        "analysis": {"variable": ["x"]},
    }
    for name, table in changes.items():
        tables[name] = tables.get(name, {}) | table
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(one)}" for key, one in table.items() if one is not None)]
    Path("run.toml").write_text("\n".join(lines) + "\n")


def order(member, hour, *faults):
    Path(f"m{member}.nc@{START + hour * HOUR}").write_text(" ".join(faults))


def calls():
    return Path("calls").read_text().splitlines() if Path("calls").exists() else []


def soon(condition):
    """Whether something comes to hold. The patience only keeps a failing test from hanging."""
    for _ in range(3000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def hanging():
    return [int(word) for word in Path("hanging").read_text().split()] if Path("hanging").exists() else []


def is_gone(process):
    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
