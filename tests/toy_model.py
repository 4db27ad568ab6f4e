"""A small linear model in a program of its own: toy_model.py INPUT OUTPUT START END [--history].

It uses only the standard library, so that it starts fast. Its restart is classic netCDF, whose last bytes are
the variables time, hidden and x. A file NAME@END beside this one lists faults, one for each run.
"""

import datetime
import os
import struct
import sys
import time

ROWS, COLUMNS = 4, 6
SIZE = ROWS * COLUMNS
LAYOUT = f">{1 + 2 * SIZE}d"
STEP = 2  # hours


def stepped(x):
    rows = [x[k : k + COLUMNS] for k in range(0, SIZE, COLUMNS)]
    return [0.7 * row[j - 1] + 0.3 * row[j] for row in rows for j in range(COLUMNS)]


def next_fault(orders):
    if not os.path.exists(orders):
        return ""
    with open(orders) as file:
        fault, *rest = file.read().split() or [""]
    with open(orders, "w") as file:
        file.write(" ".join(rest))
    return fault


def main(source, target, start, end, *flags):
    here = os.path.dirname(os.path.abspath(__file__))
    run = f"{os.path.basename(source)}@{end}"
    with open(os.path.join(here, "calls"), "a") as calls:
        calls.write(f"{run}\n")
    fault = next_fault(os.path.join(here, run))
    with open(source, "rb") as file:
        raw = file.read()
    header = raw[: -struct.calcsize(LAYOUT)]
    clock, *values = struct.unpack(LAYOUT, raw[len(header) :])
    hidden, x = values[:SIZE], values[SIZE:]
    hours = (
        datetime.datetime.fromisoformat(end) - datetime.datetime.fromisoformat(start)
    ).total_seconds() / 3600
    for step in range({"early": 1, "idle": 0}.get(fault, int(hours) // STEP)):
        clock += STEP
        hidden = [0.5 * one for one in hidden]
        x = stepped(x)
        if "--history" in flags:
            with open(f"history_{step}.nc", "wb") as file:
                file.write(header + struct.pack(LAYOUT, clock, *hidden, *x))
    if fault == "crash":
        sys.exit("the solver diverged")
    if fault == "signal":
        os.kill(os.getpid(), 9)
    if fault == "hang":
        if not os.fork():  # a daemon, which leaves the process group
            os.setsid()
        with open(os.path.join(here, "hanging"), "a") as file:
            file.write(f"{os.getpid()}\n")
        time.sleep(60)
    x[5] = {"nan": float("nan"), "inf": float("inf"), "large": 4e3, "huge": 1e30}.get(fault, x[5])
    x[SIZE // 2 :] = [0.0] * (SIZE // 2) if fault == "zeros" else x[SIZE // 2 :]
    raw = header + struct.pack(LAYOUT, clock, *hidden, *x)
    if fault != "silent":
        with open(target, "wb") as file:
            file.write({"half": raw[:-100], "empty": b""}.get(fault, raw))


if __name__ == "__main__":
    main(*sys.argv[1:])
