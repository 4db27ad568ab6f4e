"""A global parameter beside localized fields, and fields and rows on other kinds of level."""

import numpy as np
import pytest
import xarray as xr
from lookalikes import DOWN, command, members

import vfp_nb as vfp

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")


def with_drag(rng):
    """A field, and before it a parameter that it partly depends on."""
    drag = xr.DataArray(rng.uniform(1, 2, 10), dims="member")
    field = members(10, count=10).t
    return xr.Dataset({"drag": drag, "t": field + drag + 0.3 * rng.normal(size=field.shape)})


@pytest.mark.parametrize("variables", [None, ["drag", "t"]])
@pytest.mark.parametrize("supplied", [False, True])
def test_one_observation_gives_a_parameter_its_kalman_mean(variables, supplied, rng):
    prior = with_drag(rng)
    predicted = prior.t.values[:, 2, 2]
    table = {"lat": [2], "lon": [2], "variable": "t", "value": 13.0}
    table |= {f"predicted_{k}": one for k, one in enumerate(predicted) if supplied}
    found = vfp.analyze_dataset(prior, table, "ETKF", error_std=1, radius_km=50, variables=variables).dataset
    for before, after in ((prior.drag, found.drag), (prior.t[:, 2, 2], found.t[:, 2, 2])):
        gain = np.cov(before, predicted)[0, 1] / (predicted.var(ddof=1) + 1)
        np.testing.assert_allclose((after - before).mean(), gain * (13 - predicted.mean()), atol=1e-4)
    np.testing.assert_array_equal(found.t[:, 0, 0], prior.t[:, 0, 0])


def test_a_parameter_in_member_files_keeps_its_bounds(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior = with_drag(rng)
    table = "lat,lon,value,error_std,variable\n2,2,15,0.3,t\n"
    flags = "--radius-km 100 --memory 1GB --bounds drag=1:2 --strict".split()
    assert command([prior.isel(member=k) for k in range(10)], table, *flags) == 0
    drag = np.array([xr.load_dataset(path).drag for path in tmp_path.glob("out_*.nc")])
    assert prior.drag.mean() < drag.mean() and drag.max() <= 2


def test_the_array_route_counts_the_parameter(rng):
    prior = with_drag(rng)
    grid = vfp.Gridded(prior)
    assert grid.localization(100).parameters == 1
    np.testing.assert_array_equal(grid.ensemble[:, -1], prior.drag)
    with pytest.raises(ValueError, match="drag has no position.*last"):
        vfp.Gridded(prior, ["drag", "t"]).localization(100)


def on_levels(name, dim, values, **attrs):
    axis = xr.DataArray(np.array(values, float), dims=dim)
    return members(0 * axis, name).assign_coords({dim: axis.assign_attrs(attrs)})


AIR = on_levels("t", "plev", [1000, 500, 100], units="hPa")


def increments(prior, **columns):
    table = {"lat": [2], "lon": [2], "variable": "t", "value": 1.0} | columns
    found = vfp.analyze_dataset(prior, table, "ETKF", error_std=1e-3, radius_km=300, level_radius=50).dataset
    return (found - prior).mean("member").sel(lat=2, lon=2)


@pytest.mark.parametrize("unit", ["hPa", ""])
@pytest.mark.parametrize(("level", "in_soil"), [(1000, 1), (500, 0)])
def test_the_soil_lies_at_the_surface_of_the_air(level, in_soil, unit):
    prior = xr.merge([on_levels("moisture", "z", [0.1, 0.5], **DOWN), AIR])
    change = increments(prior, level=level, level_units=unit)
    np.testing.assert_allclose(change.moisture, in_soil, atol=1e-3)
    np.testing.assert_allclose(change.t, AIR.plev == level, atol=1e-3)


def test_a_field_on_level_numbers_is_put_at_the_surface_with_a_warning():
    prior = xr.merge([on_levels("q", "k", [1, 2]), AIR])
    with pytest.warns(UserWarning, match="q is localized as if it lay at the surface"):
        change = increments(prior, level=1000, level_units="hPa")
    np.testing.assert_allclose(change.q, 1, atol=1e-3)


def radiance():
    return {f"predicted_{k}": one for k, one in enumerate(AIR.t.values[:, 0, 2, 2])}


@pytest.mark.parametrize("options", [{}, {"memory": "1GB"}, {"superob_km": 10}, {"mixing": 0.1, "rng": 0}])
def test_a_row_with_predictions_and_no_level_reaches_all_levels(options):
    table = {"lat": [2], "lon": [2], "value": 1.0} | radiance()
    report = vfp.analyze_dataset(AIR, table, error_std=1, radius_km=50, level_radius=50, **options)
    variance = AIR.t.values[:, 0, 2, 2].var(ddof=1)
    mean = report.dataset.t.mean("member")
    np.testing.assert_allclose(mean.sel(lat=2, lon=2), variance / (variance + 1), atol=1e-4)
    np.testing.assert_allclose(report.observations.analysis, variance / (variance + 1), atol=1e-4)
    np.testing.assert_allclose(mean.sel(lat=0, lon=0), 0, atol=1e-12)


def test_a_tapered_covariance_keeps_such_a_row_at_the_surface():
    prior = AIR.isel(lat=[2, 3], lon=[2, 3], plev=[0, 1])
    prior = prior + np.random.default_rng(0).normal(size=prior.t.shape)
    table = {"lat": [2], "lon": [2], "value": 1.0} | radiance()
    with pytest.warns(UserWarning, match="no level at the surface"):
        found = vfp.analyze_dataset(
            prior, table, "VFP(GG)", error_std=1, radius_km=50, level_radius=50, rng=0
        )
    np.testing.assert_allclose((found.dataset - prior).t.mean("member").sel(plev=500), 0, atol=0.02)
