"""No surprise in memory: the guard knows the real limits, and dense observations stay within bounds."""

import bz2
import gzip
import subprocess
import sys
import time
import tracemalloc
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from lookalikes import ROW, command, members

import vfp_nb as vfp
from vfp_nb.core import resources
from vfp_nb.core.resources import Memory, in_bytes
from vfp_nb.covariance.regions import regions
from vfp_nb.transforms import local_mixture

GIB = 2**30


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    return list(resources._group_limits(Path()))


def test_the_limit_of_a_parent_group_counts_and_cached_files_are_free():
    job, step = "sys/fs/cgroup/job/memory", "sys/fs/cgroup/job/step/memory"
    files = {"proc/self/cgroup": "0::/job/step", f"{job}.max": 1000, f"{job}.current": 900}
    files |= {f"{job}.stat": "anon 400\nfile 500\ninactive_file 300\nactive_file 200"}
    assert written(files | {f"{step}.max": "max", f"{step}.current": 800, f"{step}.stat": ""}) == [
        (1000, 600)
    ]


def test_a_container_of_version_1_sees_its_group_as_the_root():
    own = "sys/fs/cgroup/memory/memory"
    files = {"proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n0::/"}
    files |= {f"{own}.limit_in_bytes": 1000, f"{own}.usage_in_bytes": 900}
    assert written(files | {f"{own}.stat": "inactive_file 7\ntotal_inactive_file 50"}) == [(1000, 150)]


def test_the_guard_uses_the_tightest_limit(monkeypatch):
    monkeypatch.setattr(resources, "_group_limits", lambda: [Memory(GIB, GIB / 8)])
    resources.check_memory(GIB / 100, "This", "Do that.")
    with pytest.raises(
        ValueError, match=r"need 256 MiB, and this process can spare 128 MiB of its 1.0 GiB. Do"
    ):
        resources.check_memory(GIB / 32, "This", "Do that.")


def test_sizes():
    assert [in_bytes(one) for one in ("2GB", "1.5 GiB", "500m", 4096)] == [2e9, 1.5 * GIB, 5e8, 4096]
    for wrong in ("2000", "-1GB", "0GB", "2 GB each", np.inf, True):
        with pytest.raises(ValueError, match="such as 2GB"):
            in_bytes(wrong)


CAPPED = """
import resource, sys, psutil
from vfp_nb.cli.main import main
words = ["obs.csv", "-o", "out.nc"]
main(["analyze", "prior0.nc", *words, "--memory", "10kB"])  # loads the libraries
cap = psutil.Process().memory_info().vms + 150 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(main(["analyze", "large.nc", *words, "--method", "EnKF"]), main(["analyze", "large.nc", *words]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_cap_a_larger_prior_is_analysed_by_tiles_or_refused(rng, monkeypatch):
    monkeypatch.setenv("VFP_THREADS", "1")
    assert command(members(15), ROW) == 0
    with netCDF4.Dataset("large.nc", "w") as file:  # 200 MB
        for name, size in (("member", 10), ("lat", 2000), ("lon", 2500)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size) / 100
        values = file.createVariable("t", "f4", ("member", "lat", "lon"))
        for k in range(10):
            values[k] = np.full((2000, 2500), 10 + k, "f4")
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert done.stdout.endswith("2 0\n"), done.stderr
    assert "would need 1.5 GiB" in done.stderr and "by tiles" in done.stderr
    with netCDF4.Dataset("out.nc") as file:
        variance = np.var(np.arange(10), ddof=1)
        assert file["t"][:, -1, -1].mean() == pytest.approx(14.5 + 1.5 * variance / (variance + 0.25))
    Path("large.nc").unlink(), Path("out.nc").unlink()


@pytest.mark.parametrize(("radius", "spread", "law"), [(100, 0.3, "gaussian"), (3000, 30, "student")])
def test_dense_clusters_and_wide_radii_take_memory_by_the_observation(rng, radius, spread, law):
    lat, lon, count = np.arange(-87, 90, 6.0), np.arange(0, 360, 6.0), 6000
    places = np.clip(rng.normal((0, 180), spread, (count, 2)), (-85, 0), (85, 350))
    error = vfp.GaussianError(std=9) if law == "gaussian" else vfp.StudentError(df=4, scale=9)
    local, prior = (
        vfp.Localization.sphere(*np.meshgrid(lat, lon, indexing="ij"), radius),
        rng.normal(size=(10, 1800)),
    )

    def analysis(own):
        seen = vfp.Observation(
            rng.normal(size=len(own)), error, vfp.interpolation(lat, lon, *own.T), coords=own
        )
        return vfp.GaussianVFP(localization=local).analyze(prior, seen)

    analysis(places[:20])  # compiles
    tracemalloc.start()
    converged, peak = analysis(places).converged, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert converged and peak < 8 * count * 1800 / 2  # half a number for each pair


def test_regions_under_a_wide_radius_share_their_lists_of_observations(rng):
    local, coords = vfp.Localization(rng.random((100_000, 2)), 0.2), rng.random((50_000, 2))
    plan = regions(local, coords)
    assert (
        sum({id(near): len(near) for _, near, _ in plan}.values()) < sum(len(near) for _, near, _ in plan) / 5
    )
    for variables, near, _ in plan[::9]:
        assert set(np.flatnonzero(np.hypot(*(coords - local.coords[variables[0]]).T) < 0.71)) <= set(near)


def sheet_with_a_far_cell(path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["lat", "lon", "value"])
    book.active["ZZ150000"] = 1
    book.save(path)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("obs.csv", b"1,2,3,4\n" * 2**21)


def sparse_text(path):
    with open(path, "wb") as file:
        file.write(b"lat,lon,value\n")
        file.truncate(5 * GIB)


def long_axis(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createVariable(file.createDimension("index", 10**11).name, "f8", "index", chunksizes=[1000])


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(gzip.compress(b"1,2,3,4\n" * 2**21, 1) * 999), "--memory allows"),
        (lambda path: path.write_bytes(bz2.compress(b"0" * 2**20) * 9999), "a line of over 4 MiB"),
        (zipped, "--memory allows"),
        (sparse_text, "the limit is 4 GiB"),
        (sheet_with_a_far_cell, "100 million cells"),
        (long_axis, "The coordinates of"),
        (
            lambda path: pd.DataFrame(np.zeros((10**6, 3), "i1"), columns=["lat", "lon", "value"]).to_parquet(
                path
            ),
            "GiB",
        ),
    ],
)
def test_tables_count_by_their_unpacked_size(write, cause, capsys):
    write(Path("table"))
    assert command(members(15), "table", "--memory", "300MB") == 2
    assert cause in capsys.readouterr().err and not Path("out.nc").exists()


def test_the_localized_mixture_holds_few_places_at_once_with_many_members(rng, monkeypatch):
    prior = rng.gamma(2, size=(200, 21))
    seen = vfp.Observation([1.0, 4.0], vfp.GaussianError(std=1), [3, 17])
    method = vfp.MixtureVFP(localization=vfp.Localization(np.arange(21), 5))

    def analysis(batch):
        monkeypatch.setattr(local_mixture, "_BATCH", batch)
        tracemalloc.start()
        found = method.analyze(prior, seen, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, peak

    whole, _ = analysis(2**40)
    split, peak = analysis(3 * 10 * 200**2)  # three places
    np.testing.assert_allclose(split.ensemble, whole.ensemble, atol=1e-9)
    np.testing.assert_allclose(split.surprise, whole.surprise, atol=1e-12)
    assert peak < 8 * 3 * 10 * 200**2


def test_a_mixture_whose_one_place_exceeds_the_budget_is_refused(capsys):
    assert command(members(15, count=2000), ROW, *"--radius-km 500 --method MVFP --memory 1MB".split()) == 2
    assert "with 2,000 members, would need 305 MiB, and --memory allows" in capsys.readouterr().err


def test_threads_take_turns_with_work_space_that_fits_only_once(monkeypatch):
    inside = []

    def work(_):
        with resources.reserved(1e8 / 8, "This", "Do that."):
            inside.append(1)
            time.sleep(0.01)  # lets another thread in, if it may
            count = len(inside)
            inside.pop()
        return count

    monkeypatch.setenv("VFP_THREADS", "4")
    with resources.memory_budget(3e8):
        assert list(resources.bounded_map(work, range(6))) == [1] * 6
