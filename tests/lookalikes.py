"""Small files in the manner of real ones, and the command run on them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.grids.doubts import InputWarning

DOWN = {"units": "m", "positive": "down"}
ROW = "lat,lon,value,error_std\n2,2,16,0.5\n"


def members(mean, name="t", count=6, **attrs):
    """An ensemble whose mean is exactly `mean`. A mean with no horizontal gets 5 by 5 degrees."""
    mean = xr.DataArray(mean).astype(float)
    if not {"lat", "y", "cell", "station", "south_north"} & set(mean.dims):
        mean = mean + xr.DataArray(np.zeros((5, 5)), {"lat": np.arange(5.0), "lon": np.arange(5.0)})
    offsets = xr.DataArray(np.linspace(-1, 1, count), dims="member")
    return (offsets + mean).drop_attrs(deep=False).assign_attrs(attrs).to_dataset(name=name)


def matched(prior, options=None, **columns):
    """The report's rows for observations that are by default at (2, 2). Warnings are ignored."""
    row = {"lat": 2.0, "lon": 2.0, "value": 0.0, "error_std": 1.0} | columns
    table = pd.DataFrame(row, index=range(max(np.size(one) for one in row.values())))
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return vfp.analyze_dataset(prior, table, **(options or {})).observations


def command(prior, table, *flags, output="out.nc"):
    """The exit status of vfp analyze in the current folder. Datasets and text are written first."""
    names = []
    for k, one in enumerate(prior if isinstance(prior, list) else [prior]):
        names.append(one if isinstance(one, str) else f"prior{k}.nc")
        if not isinstance(one, str):
            one.to_netcdf(names[-1])
    if "\n" in table:
        Path("obs.csv").write_text(table, encoding="utf-8")
    return main(["analyze", *names, "obs.csv" if "\n" in table else table, "-o", output, *flags])


def smooth(lat, lon):
    """A field on the sphere with no seam and no pole."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.cos(lat) * (np.cos(lon) + 2 * np.sin(lon)) + 3 * np.sin(lat)
