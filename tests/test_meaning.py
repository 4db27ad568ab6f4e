"""How a row meets a field: as the same quantity, over the same period, once, and with no blunder."""

import json
import warnings
from datetime import timedelta
from pathlib import Path

import gsw
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from helpers import assert_moments, kalman

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.grids.doubts import InputWarning
from vfp_nb.grids.units import conversion

AXIS = np.arange(5.0)
NOISE = xr.DataArray(np.array([-3, -1, -1, 1, 1, 3]) / np.sqrt(4.4), dims="member")  # mean 0, variance 1
FLAT = xr.DataArray(np.zeros((5, 5)), {"lat": AXIS, "lon": AXIS}, ("lat", "lon"))
ROUTES = {"memory": {}, "tiles": {"memory": "100kB"}}


def field(mean, name="t", spread=1.0, **attributes):
    values = spread * NOISE + (mean + FLAT)
    values.attrs = attributes
    return values.to_dataset(name=name)


def along(dim, values, **attributes):
    return xr.DataArray(np.asarray(values, dtype=float), dims=dim, attrs=attributes)


def analysed(prior, method="ETKF", **given):
    """The report and the warnings. Keywords of `analyze_dataset` go to it, and the others are columns."""
    names = {
        "memory",
        "window",
        "observes",
        "radius_km",
        "level_radius",
        "bounds",
        "variables",
        "error",
        "rng",
    }
    options = {name: given.pop(name) for name in names & set(given)}
    columns = {"lat": 2.0, "lon": 2.0, "error_std": 1.0} | given | {"value": np.atleast_1d(given["value"])}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", InputWarning)
        report = vfp.analyze_dataset(prior, pd.DataFrame(columns), method, **options)
    return report, " ".join(str(one.message) for one in said if one.category is InputWarning)


def command(prior, table, *flags):
    prior.to_netcdf("prior.nc")
    Path("obs.csv").write_text(table)
    return main(["analyze", "prior.nc", "obs.csv", "-o", "out.nc", "--method", "ETKF", *flags])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# Units


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("mph", "m/s", 1609.344 / 3600),
        ("kph", "ms-1", 1 / 3.6),
        ("kt", "m s-1", 1852 / 3600),
        ("nmi", "km", 1.852),
        ("mb", "Pa", 100),
        ("ppt", "ppb", 1e-3),
        ("nmol/mol", "ppt", 1e3),
        ("ppt", "g/kg", 1),
        ("gkg-1", "kg/kg", 1e-3),
        ("kgm-2s-1", "kg m-2 h-1", 3600),
        ("uM", "mmol m-3", 1),
        ("Sv", "m3/s", 1e6),
        ("cfs", "m3/s", 0.3048**3),
        ("okta", "%", 12.5),
    ],
)
def test_units_are_read_as_people_mean_them(source, target, factor):
    assert conversion(source, target) == pytest.approx((factor, 0))


@pytest.mark.parametrize(
    ("attributes", "columns", "right", "warning"),
    [
        ({"units": "kg m-2", "long_name": "rain"}, {"units": "mm"}, 6, ""),
        ({"units": "m", "long_name": "Total precipitation"}, {"units": "kg m-2"}, 0.006, ""),
        ({"units": "kg m-2 s-1", "standard_name": "precipitation_flux"}, {"units": "mm/day"}, 6 / 86400, ""),
        ({"units": "kg m-2"}, {"units": "cm", "standard_name": "surface_snow_thickness"}, 60, "liquid water"),
        ({"units": "mmol m-3"}, {"units": "micromole/kg"}, 6.15, "1025"),
        ({"units": "kg kg-1"}, {"units": "ppb"}, 6e-9, "by moles"),
        ({"units": "K"}, {"units": "SBE37"}, 6, "no unit that is known"),
        ({"units": "kg/kg"}, {"units": "ppmv"}, 6e-6, "by moles"),
        ({"units": "1", "standard_name": "mole_fraction_of_cfc12_in_air"}, {"units": "ppt"}, 6e-12, ""),
        ({"units": "1", "standard_name": "sea_water_practical_salinity"}, {"units": "ppt"}, 6, ""),
        ({"units": "K", "standard_name": "air_temperature_anomaly"}, {"units": "degC"}, 6, ""),
        ({"units": "degC", "long_name": "Daily SST anomalies"}, {"units": "degF"}, 6 / 1.8, ""),
        ({"standard_name": "air_temperature_anomaly"}, {"standard_name": "air_temperature"}, 6, "anomaly"),
        ({"standard_name": "air_temperature"}, {"standard_name": "dew_point_temperature"}, 6, "dew_point"),
        ({"standard_name": "northward_wind"}, {"standard_name": "eastward_wind"}, 6, "eastward_wind"),
        ({"standard_name": "sea_surface_temperature"}, {"standard_name": "sea_water_temperature"}, 6, ""),
        ({"standard_name": "wind_to_direction"}, {"standard_name": "wind_from_direction"}, 186, ""),
        (
            {"units": "g/kg", "standard_name": "specific_humidity"},
            {"standard_name": "humidity_mixing_ratio"},
            6 / 1.006,
            "",
        ),
    ],
)
def test_a_value_is_converted_or_what_differs_is_said(attributes, columns, right, warning):
    report, said = analysed(field(right, spread=right / 100, **attributes), value=6.0, **columns)
    assert report.observations.value[0] == pytest.approx(right)
    assert warning in said if warning else not said


# Quantities


def ocean(temperature, salinity=None, **names):
    depth = along("depth", [0, 5000], units="m", positive="down")
    prior = field(temperature + 0 * depth, units="degC", **names).assign_coords(depth=depth)
    if salinity:
        prior["so"] = field(salinity + 0 * depth, spread=0.01, units="psu").t
    return prior


def test_potential_temperature_has_the_check_value_of_unesco():
    """Fofonoff and Millard (1983): 40 degC at 10000 dbar and a salinity of 40 is 36.89073 degC."""
    prior = ocean(37, 40, long_name="potential temperature")
    prior = prior.assign_coords(depth=prior.depth.copy(data=[0.0, 11000]))
    place = {"level": 10000, "level_units": "dbar", "variable": "t"}
    report, said = analysed(prior, value=40.0, standard_name="sea_water_temperature", **place)
    assert report.observations.value[0] == pytest.approx(36.89073, abs=0.02) and not said
    assert "converted: sea_water_temperature to sea_water_potential_temperature in 1 row" in repr(report)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("salinity", [7.0, None])
def test_conservative_temperature_takes_the_salinity_of_the_prior(route, salinity):
    prior = ocean(20, salinity, standard_name="sea_water_conservative_temperature")
    columns = {"value": 293.15, "units": "K", "level": 300, "variable": "t"}
    report, said = analysed(prior, standard_name="sea_water_temperature", **columns, **ROUTES[route])
    pressure = gsw.p_from_z(-300, 2)
    right = gsw.CT_from_t(gsw.SA_from_SP(salinity or 35, pressure, 2, 2), 20, pressure)
    assert report.observations.value[0] == pytest.approx(right, abs=1e-3)
    assert not said if salinity else "salinity of 35" in said


@pytest.mark.parametrize(
    "columns", [{"units": "1"}, {"units": "PSU"}, {"standard_name": "sea_water_salinity"}]
)
def test_practical_salinity_becomes_absolute(columns):
    prior = field(35, units="g kg-1", standard_name="sea_water_absolute_salinity")
    report, said = analysed(prior, value=35.0, **columns)
    assert report.observations.value[0] == pytest.approx(35.16504, abs=0.005) and not said
    assert analysed(prior, value=35.0, units="g/kg")[0].observations.value[0] == 35


def test_a_temperature_known_only_by_its_name_is_converted_with_a_warning():
    prior = ocean(4, standard_name="sea_water_potential_temperature")
    report, said = analysed(prior, value=4.0, level=2000, variable="Temperature", observes={"*": "t"})
    assert report.observations.value[0] == pytest.approx(3.83, abs=0.01) and "standard_name" in said
    report, said = analysed(prior.rename(t="temp"), value=4.0, level=2000, variable="temp")
    assert report.observations.value[0] == 4 and not said


def test_a_temperature_at_an_unknown_depth_is_used_with_a_warning():
    prior = field(along("k", [4, 4]), units="degC", standard_name="sea_water_potential_temperature")
    report, said = analysed(
        prior, value=4.5, level=1, level_kind="index", standard_name="sea_water_temperature"
    )
    assert report.observations.analysis[0] == pytest.approx(4.25) and "as if at the surface" in said


def test_a_sonde_meets_the_perturbed_potential_temperature_of_wrf():
    pressure = along("plev", [900, 400], units="hPa")
    description = "perturbation potential temperature theta-t0"
    prior = field(5 + 0 * pressure, "T", units="K", description=description).assign_coords(plev=pressure)
    report, said = analysed(prior, value=250.0, level=500, standard_name="air_temperature")
    factor = 2 ** (287.0 / 1004.5)
    np.testing.assert_allclose(report.observations[["value", "error_std"]], [[250 * factor - 300, factor]])
    assert not said

    assert analysed(prior, value=4.0, level=500, units="K")[0].observations.value[0] == 4
    assert "300 taken from" in analysed(prior, value=305.0, level=500)[1]
    report, said = analysed(prior.isel(plev=0, drop=True), value=250.0, standard_name="air_temperature")
    assert "no pressure" in said and list(report.observations.status) == ["missing"]


# Periods


def in_time(
    values, method, stamps=(6, 12, 18, 24), starts=(0, 6, 12, 18), ends=(6, 12, 18, 24), **attributes
):
    time = along("time", stamps, units="hours since 2020-01-01", bounds="edges")
    if method:
        attributes["cell_methods"] = f"area: mean time: {method}"
    prior = field(along("time", values), spread=0.1, **attributes).assign_coords(time=time)
    return prior.assign(edges=(("time", "side"), np.column_stack([starts, ends]).astype(float)))


def at(hour):
    return str(pd.Timestamp("2020-01-01") + pd.Timedelta(hours=hour))


@pytest.mark.parametrize(
    ("method", "hour", "columns", "right", "warning"),
    [
        ("sum", 12, {}, 12, ""),
        ("sum", 7, {}, 12, "sum over 6 h"),
        ("sum", 1, {}, 2, "sum over 6 h"),
        ("sum", 18, {"cell_method": "sum", "period": "12h"}, 17, ""),
        ("sum", 24, {"period": timedelta(days=1)}, 20, ""),
        ("sum", 12, {"cell_method": "sum", "period": "1h"}, np.nan, "cannot be made"),
        ("sum", 12, {"cell_method": "sum", "period": "1d"}, np.nan, "outside the prior's times"),
        ("mean", 18, {"cell_method": "mean", "period": "12h"}, 8.5, ""),
        ("mean", 14, {"cell_method": "mean", "period": "6h"}, (4 * 12 + 2 * 5) / 6, "other times"),
        ("mean", 12, {"cell_method": "maximum"}, 12, "maximum"),
        ("maximum", 12, {"cell_method": "maximum", "period": "6h"}, 12, ""),
        ("maximum", 12, {"cell_method": "maximum", "period": "12h"}, np.nan, "cannot be made"),
        ("", 7, {}, 2 + 10 / 6, ""),
        ("", 18, {"cell_method": "mean", "period": "12h"}, np.trapezoid([2, 12, 5]) / 2, ""),
        ("", 12, {"cell_method": "sum", "period": "6h"}, 12, "does not say"),
    ],
)
def test_a_row_meets_the_periods_that_make_up_its_own(method, hour, columns, right, warning):
    prior = in_time([2, 12, 5, 1], method)
    report, said = analysed(prior, value=np.nan_to_num(right), time=at(hour), **columns)
    np.testing.assert_allclose(report.observations.prior, [right])
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("hour", "columns", "status", "warning"),
    [
        (12, {}, "used", ""),
        (12, {"period": "6h"}, "used", ""),
        (9, {}, "used", "sum over 6 h"),
        (15, {"period": "6h"}, "used", "end up to 3 h"),
        (12, {"period": "1d"}, "outside", "cannot be made"),
    ],
)
def test_a_sum_with_one_time_checks_the_period(hour, columns, status, warning):
    report, said = analysed(in_time([12], "sum", [12], [6], [12]), value=12.0, time=at(hour), **columns)
    assert report.observations.status[0] == status
    assert warning in said if warning else not said


def test_periods_that_overlap():
    buckets = in_time([2, 14, 5, 6], "sum", starts=[0, 0, 12, 12])
    report, said = analysed(
        buckets, value=[14.0, 6, 5], time=[at(12), at(24), at(18)], period=["12h", "12h", "6h"]
    )
    np.testing.assert_allclose(report.observations.prior, [14, 6, 5])
    assert not said and "overlap" in analysed(buckets, value=14.0, time=at(12))[1]


def test_sums_from_the_start_are_subtracted_and_rates_are_summed():
    totals = in_time([2, 14, 19, 20], "sum", starts=[0] * 4)
    report, said = analysed(totals, value=[17.0, 14], time=[at(18), at(12)], period="12h")
    np.testing.assert_allclose(report.observations.prior, [17, 14])
    rates = in_time([2, 12, 5, 1], "mean", units="kg m-2 h-1", standard_name="precipitation_flux")
    report, more = analysed(rates, value=102.0, units="mm", time=at(18), cell_method="sum", period="12h")
    np.testing.assert_allclose(report.observations[["value", "prior"]], [[8.5, 8.5]])
    assert not said + more


@pytest.mark.parametrize("route", ROUTES)
def test_a_sum_over_two_periods_gives_the_kalman_analysis(route, rng):
    prior = in_time([0, 0, 0, 0], "sum")
    prior["t"] = prior.t + xr.DataArray(rng.normal(size=(6, 4)), dims=("member", "time"))
    prior.t.attrs["cell_methods"] = "time: sum"
    report, _ = analysed(prior, value=1.0, time=at(18), period="12h", **ROUTES[route])
    before, after = (
        one.t.sel(lat=2, lon=2).transpose("member", "time").values for one in (prior, report.dataset)
    )
    assert_moments(after, *kalman(before, np.array([[0.0, 1, 1, 0]]), [1], np.eye(1)), 1e-6)
    assert report.observations.analysis[0] == pytest.approx(after[:, 1:3].sum(axis=1).mean())


# Directions and vectors


@pytest.mark.parametrize("route", [{}, ROUTES["tiles"], {"radius_km": 1e6}, {"method": "VFP(GG)", "rng": 0}])
@pytest.mark.parametrize("start", [0, -180])
def test_directions_are_analysed_as_if_the_cut_were_elsewhere(route, start):
    """The answer is the analysis of plain numbers, which are then turned to lie across the cut."""
    plain = field(90 + 8 * (FLAT.lon - 2.2), spread=10)
    values = np.array([75.0, 97, 110])
    rows = {"lon": [0.5, 2.4, 3.5], "error_std": 8.0}
    right, _ = analysed(plain, value=values, **rows, **route)

    prior = (plain - 90) % 360 + start
    prior.t.attrs = {
        "standard_name": "wind_from_direction",
        "units": "degree",
        "valid_range": [start, start + 360],
    }
    report, said = analysed(prior, value=(values - 90 + start) % 360, **rows, **route)
    np.testing.assert_allclose(report.dataset.t, (right.dataset.t - 90) % 360 + start, atol=0.01)
    for column in ("prior", "analysis"):
        gaps = [one.observations.value - one.observations[column] for one in (report, right)]
        np.testing.assert_allclose(*gaps, atol=0.01)
    assert not said


def turned_winds(rng):
    """Members with uniform winds on the Earth, stored along the axes of a polar map; and those winds."""
    projection = pyproj.Proj("+proj=stere +lat_0=90 +lon_0=0 +R=6371000")
    lon, lat = projection(
        *np.meshgrid(np.linspace(1.9e6, 2.1e6, 9), np.linspace(-2.1e6, -1.9e6, 9)), inverse=True
    )
    winds = rng.normal([10, -4], 1, size=(8, 2))
    along_grid = (winds @ [1, 1j])[:, None, None] * np.exp(
        1j * np.radians(lon)
    )  # east is turned by the longitude
    dims = ("member", "y", "x")
    variables = {
        "u": (dims, along_grid.real, {"standard_name": "grid_eastward_wind", "units": "m/s"}),
        "v": (dims, 100 * along_grid.imag, {"standard_name": "y_wind", "units": "cm/s"}),
    }
    return xr.Dataset(variables, {"lat": (dims[1:], lat), "lon": (dims[1:], lon)}), winds


@pytest.mark.parametrize("route", [{}, ROUTES["tiles"], {"radius_km": 1e6}])
def test_winds_are_rotated_from_the_axes_of_the_grid(route, rng):
    prior, winds = turned_winds(rng)
    place = {"lat": float(prior.lat[4, 4]), "lon": 45.0, "units": "m/s"}
    report, said = analysed(prior, value=[11.0, -5], variable=["u", "v"], **place, **route)
    np.testing.assert_allclose(report.observations.prior / [1, 100], winds.mean(axis=0), atol=0.02)
    point = report.dataset.isel(y=4, x=4)
    after = (point.u + 0.01j * point.v).values * np.exp(-1j * np.pi / 4)
    assert_moments(np.column_stack([after.real, after.imag]), *kalman(winds, np.eye(2), [11, -5], np.eye(2)))
    assert not said


def test_winds_along_the_grid_are_not_rotated_and_a_lone_component_is_named(rng):
    prior, _ = turned_winds(rng)
    place = {"lat": float(prior.lat[4, 4]), "lon": 45.0, "variable": "u", "value": 10.0}
    report, said = analysed(prior, standard_name="x_wind", **place)
    assert (
        report.observations.prior[0] == pytest.approx(float(prior.u[:, 4, 4].mean()), abs=1e-3) and not said
    )
    assert "45 degrees" in analysed(prior, variables="u", **place)[1]


def test_rows_that_are_called_along_the_grid_are_not_rotated(rng):
    prior = turned_winds(rng)[0].rename(u="x_wind_10m", v="y_wind_10m")
    report, said = analysed(prior, lat=float(prior.lat[4, 4]), lon=45.0, variable="x_wind_10m", value=10.0)
    assert report.observations.prior[0] == pytest.approx(float(prior.x_wind_10m[:, 4, 4].mean()), abs=1e-3)
    assert not said


def test_of_two_clocks_the_one_with_a_calendar_is_read():
    steps = xr.DataArray([0.0, 2], dims="MT")
    prior = field(steps).assign_coords(
        Date=("MT", [20010229.0, 20010301], {"units": "day as %Y%m%d.%f"}),
        MT=("MT", [58.0, 60], {"units": "days since 2001-01-01", "calendar": "360_day"}),
    )
    prior.t.attrs["coordinates"] = "Date"
    report, said = analysed(prior, value=1.0, time="2001-02-30")
    assert report.observations.prior[0] == pytest.approx(1) and not said
    prior = prior.assign_coords(Date=prior.Date.copy(data=[20010314.0, 20010316]))
    assert "give different dates" in analysed(prior, value=1.0, time="2001-02-30")[1]


# Repeats and the window


def test_a_repeated_report_counts_once():
    times = ["2020-01-01T00:00"] * 3 + ["2020-01-01T01:00"]
    report, said = analysed(field(10), value=[13.0] * 4, time=times)
    assert list(report.observations.status) == ["used", "repeated", "repeated", "used"] and not said
    assert "counted once" in report.observations.reason[0] and "2 repeated" in repr(report)
    assert float(report.dataset.t.mean()) == pytest.approx(12)


@pytest.mark.parametrize(
    ("columns", "used", "warning"),
    [
        ({"value": [11.0, 11]}, 1, ""),
        ({"value": [11.0, 11], "station": ["a", "b"]}, 2, ""),
        ({"value": [11.0, 11], "error_std": [1, 2]}, 2, ""),
        ({"value": [11.0, 11], "error_law": "poisson"}, 2, ""),
        ({"value": [11.0, 9, 11]}, 3, "identical"),
    ],
)
def test_equal_readings_are_not_always_repeats(columns, used, warning):
    report, said = analysed(field(10), **columns)
    assert (report.observations.status == "used").sum() == used
    assert warning in said if warning else not said


def test_successive_windows_use_each_row_once():
    times = pd.date_range("2020-01-01T04:00", "2020-01-01T21:00", freq="h")
    uses = 0
    for hour in (6, 12, 18):
        prior = field(10).assign_coords(time=np.datetime64(at(hour), "ns"))
        report, said = analysed(prior, value=np.full(len(times), 10.0), time=times, window="6h")
        uses += (report.observations.status == "used").to_numpy()
        assert not said
    assert (uses == 1).all()
    assert "--window" in analysed(prior, value=np.full(len(times), 10.0), time=times)[1]
    assert not analysed(prior, value=np.full(7, 10.0), time=times[-7:])[1]


def test_the_window_holds_for_rows_with_predictions():
    prior = field(10).assign_coords(time=np.datetime64(at(6), "ns"))
    predicted = {f"predicted_{k + 1}": 10 + float(one) for k, one in enumerate(NOISE)}
    columns = {"value": [12.0, 30, 30], "variable": "radiance", "time": [at(7), at(12), None]}
    report, _ = analysed(prior, window=timedelta(hours=6), **columns, **predicted)
    assert list(report.observations.reason) == ["", "outside the window", "no time"]
    assert float(report.dataset.t.mean()) == pytest.approx(11)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"window": "6"}, "with its unit"),
        ({"window": "6m"}, "90min"),
        ({"window": "0h"}, "window"),
        ({"window": "6h"}, "rows' times"),
        ({"window": "6h", "time": at(0)}, "prior's time"),
    ],
)
def test_a_window_that_cannot_apply_is_refused(columns, cause):
    with pytest.raises(ValueError, match=cause):
        analysed(field(10), value=10.0, **columns)


def test_the_command_takes_and_records_the_window(folder):
    prior = field(10).assign_coords(time=np.datetime64(at(6), "ns"))
    table = f"lat,lon,value,error_std,time\n2,2,12,1,{at(5)}\n2,2,50,1,{at(12)}\n"
    assert command(prior, table, "--window", "6h", "--strict") == 0
    result = xr.load_dataset("out.nc")
    assert float(result.t.mean()) == pytest.approx(11) and json.loads(result.vfp_settings)["window"] == "6h"


# Members, categories and ranges


@pytest.mark.parametrize("route", ROUTES)
def test_a_half_written_member_is_named_and_is_not_land(route):
    prior = field(10).transpose("member", ...).copy(deep=True)
    prior.t[4, :, 3:] = np.nan
    prior.t[:, :, 0] = np.nan
    report, said = analysed(prior, value=[11.0] * 3, lon=[0, 1.5, 3.5], **ROUTES[route])
    assert "member 4 (counting from 0) may have failed" in said and "10 points" in said
    assert list(report.observations.reason) == ["on land or masked", "", "no prediction from some members"]


def test_categories_are_left_alone():
    prior = field(272)
    prior["surface"] = (2.0 * (prior.t < 272)).assign_attrs(flag_values=[0.0, 2], flag_meanings="sea ice")
    report, said = analysed(prior, value=271.0, variable="t")
    assert report.dataset.surface.identical(prior.surface) and not said


def humid():
    prior = field(280)
    prior["q"] = np.exp(prior.t - 287).assign_attrs(units="kg/kg", standard_name="specific_humidity")
    prior["ice"] = (100 - 1e4 * prior.q).assign_attrs(units="%", standard_name="sea_ice_area_fraction")
    return prior


@pytest.mark.parametrize("route", ROUTES)
def test_a_quantity_that_leaves_its_range_is_named_with_its_flag(route):
    row = {"error_std": 0.5, "variable": "t"} | ROUTES[route]
    report, said = analysed(humid(), value=278.0, **row)
    assert f"q falls to {float(report.dataset.q.min()):.3g}" in said
    assert "--bounds q=0:." in said and "--bounds ice=0:100." in said
    report, said = analysed(humid(), value=278.0, bounds={"q": (0, None), "ice": (0, 100)}, **row)
    assert report.dataset.q.min() >= 0 and report.dataset.ice.max() <= 100 and not said
    assert not analysed(humid(), value=281.0, **row)[1]


def test_the_command_by_tiles_names_a_range_and_wraps_a_direction(folder, capsys):
    prior = humid().assign(
        wd=((10 * (humid().t - 280)) % 360).assign_attrs(units="deg", long_name="wind direction")
    )
    prior = prior.interp(lat=np.linspace(0, 4, 40), lon=np.linspace(0, 4, 40), method="nearest")
    assert command(prior, "lat,lon,value,error_std,variable\n2,2,278,0.5,t\n", "--memory", "400kB") == 0
    assert "--bounds q=0:" in capsys.readouterr().err
    result = xr.load_dataset("out.nc")
    np.testing.assert_allclose(result.wd, 10 * (result.t - 280) % 360)


# Blunders

COORDINATES = {
    "lat": np.linspace(-60, 60, 13),
    "lon": np.linspace(-180, 160, 18),
    "plev": ("plev", np.linspace(1000, 200, 5), {"units": "hPa"}),
    "time": pd.date_range("2020-01-01", periods=17, freq="3h"),
}


def weather(rng, count, patterns=12):
    """A prior, and rows drawn from a truth like one more member. Few patterns correlate more."""
    grid = xr.Dataset(coords=COORDINATES)
    hours = (grid.time - grid.time[0]) / np.timedelta64(1, "h")
    lon = np.radians(grid.lon)
    mean = 230 + grid.plev / 20 + grid.lat / 4 + 12 * np.sin(lon + 1) + 9 * np.sin(hours * np.pi / 12 + lon)
    waves = xr.DataArray(rng.normal(size=(4, patterns)), dims=("axis", "pattern"))
    shapes = np.cos(waves[0] * grid.lat / 30 + waves[1].round() * lon + waves[2] * hours / 9 + 3 * waves[3])
    sizes = xr.DataArray(rng.normal(size=(11, patterns)), dims=("member", "pattern")) * np.sqrt(2 / patterns)
    members = mean + xr.dot(sizes, shapes)
    seconds = rng.integers(15 * 3600, 33 * 3600, count).astype("m8[s]")
    places = {
        "lat": rng.uniform(-55, 55, count),
        "lon": rng.uniform(-150, 150, count),
        "plev": rng.uniform(200, 1000, count),
        "time": np.datetime64("2020-01-01", "ns") + seconds,
    }
    truth = members.isel(member=0).interp({name: ("row", one) for name, one in places.items()}).values
    places["level"] = places.pop("plev")
    return members.isel(member=slice(1, None)).rename("t"), places | {
        "value": truth + 0.5 * rng.normal(size=count)
    }


BLUNDERS = {
    "longitudes negated": lambda rows: {"lon": -rows["lon"]},
    "latitudes negated": lambda rows: {"lat": -rows["lat"]},
    "swapped": lambda rows: {"lat": rows["lon"], "lon": rows["lat"]},
    "moved by 180": lambda rows: {"lon": rows["lon"] + 180},
    "upside down": lambda rows: {"level": 1200 - rows["level"]},
    "levels negated": lambda rows: {"level": -rows["level"]},
    "--units time=UTC+9": lambda rows: {"time": rows["time"] + np.timedelta64(9, "h")},
    "--units time=UTC-3": lambda rows: {"time": rows["time"] - np.timedelta64(3, "h")},
    "273.15 added": lambda rows: {"value": rows["value"] - 273.15},
    "273.15 taken": lambda rows: {"value": rows["value"] + 273.15},
    "multiplied by 0.1": lambda rows: {"value": 10 * rows["value"]},
    "multiplied by 100": lambda rows: {"value": rows["value"] / 100},
}


@pytest.mark.parametrize("blunder", BLUNDERS)
def test_a_blunder_is_named(blunder, rng):
    prior, rows = weather(rng, 300)
    _, said = analysed(prior, error_std=0.5, **rows | BLUNDERS[blunder](rows))
    assert blunder in said


def test_a_blunder_is_named_by_tiles_and_on_a_regional_grid(rng):
    prior, rows = weather(rng, 60)
    shifted = rows | BLUNDERS["--units time=UTC+9"](rows)
    assert "9 h earlier" in analysed(prior, error_std=0.5, memory="4MB", **shifted)[1]
    assert "longitudes negated" in analysed(field(10), value=[10.0, 11], lon=[-1, -3])[1]


def test_clean_rows_are_never_called_a_blunder(rng):
    """Also with correlated errors, few rows, outliers, and errors that are understated."""
    for trial in range(36):
        prior, rows = weather(rng, (1, 3, 25, 100)[trial % 4], patterns=(1, 3, 12)[trial % 3])
        rows["value"] += 0.3 * rng.standard_cauchy(len(rows["value"])) * (trial >= 24)
        assert "far better" not in analysed(prior, error_std=(0.5, 0.25)[trial // 12 % 2], **rows)[1]


@pytest.mark.parametrize("route", ROUTES)
def test_a_profile_in_a_field_with_one_level_is_named(route):
    profile = {"value": 15 - np.arange(6) / 10, "time": "2020-01-01T00:00"} | ROUTES[route]
    depths = {"level": 10.0 * np.arange(6), "level_kind": "depth", "level_units": "m"}
    surface = field(15).assign_coords(depth=xr.DataArray(0.5, attrs={"units": "m"}))
    for prior in (field(15), surface):
        assert "--column level=NAME" in analysed(prior, **profile)[1]
        assert "rows of other levels" in analysed(prior, **profile, **depths)[1]
        assert not analysed(prior, **profile, level=0.5)[1]
        assert "273.15 taken" in analysed(prior, **profile | {"value": 288 + np.arange(6) / 10}, **depths)[1]
    assert not analysed(surface, **profile, lon=np.linspace(1, 3, 6))[1]
    assert not analysed(surface, **profile | {"time": [f"2020-01-01T0{k}:00" for k in range(6)]})[1]


@pytest.mark.parametrize(
    ("flags", "warned"), [("", True), ("--column level=", False), ("--column time=", True)]
)
def test_the_command_is_told_that_all_values_at_a_place_are_meant(
    flags, warned, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    table = "lat,lon,value,error_std\n" + "".join(f"2,2,15.{k},1\n" for k in range(6))
    command(field(15), table, *flags.split())
    assert ("--column level=NAME" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(
    ("theirs", "ours", "expected"),
    [
        ("ITS-90", "K", 293.15),
        ("ITS-90, deg C", "degC", 20),
        ("ITS-90, deg F", "degC", -20 / 3),
        ("IPTS-68", "degC", gsw.t90_from_t68(20)),
        ("ipts-68", "ITS-90", gsw.t90_from_t68(20)),
        ("UMOL/KG", "mol kg-1", 2e-5),
        ("PMOL/KG", "nmol/kg", 0.02),
        ("MG/M^3", "ug/L", 20),
        ("ML/L", "1", 0.02),
        ("UATM", "Pa", 2.0265),
        ("DBAR", "Pa", 2e5),
        ("PSS-78", "1e-3", 20),
        ("/MILLE", "1", 0.02),
    ],
)
def test_units_as_woce_writes_them(theirs, ours, expected):
    report, said = analysed(field(expected, units=ours), value=20.0, units=theirs)
    assert report.observations.value[0] == pytest.approx(expected, rel=1e-9) and not said
    assert ("IPTS-68 to ITS-90" in repr(report)) == ("68" in theirs)


@pytest.mark.parametrize("route", ROUTES)
def test_a_failed_member_gets_one_warning_for_all_its_fields(route):
    whole = xr.merge([field(15, name) for name in "abc"])
    prior = whole.where((whole.lon < 4) | (whole.member != 2))
    said = analysed(prior, value=15.0, variable="a", **ROUTES[route])[1]
    assert said.count("member 2") == 1 and "a, b, c are missing in only some members at 15 points" in said
    with pytest.warns(InputWarning) as caught:
        vfp.Gridded(prior)
    assert [str(one.message) for one in caught] == [said]
