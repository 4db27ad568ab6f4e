"""In netCDF and DART's files, what can bear on meaning is used or named."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
HOURS = {"units": "hours since 2020-01-01"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def points(columns=None, **variables):
    """A file of points, read. Each variable is its values and its attributes."""
    count = len(next(iter(variables.values()))[0])
    data = {name: ("obs", values, attrs) for name, (values, attrs) in variables.items()}
    places = {"lat": ("obs", np.full(count, 2.0)), "lon": ("obs", np.full(count, 3.0))}
    xr.Dataset(data, places).to_netcdf("obs.nc")
    return vfp.read_observations("obs.nc", columns=columns)


def passing(flags, name="t", **attrs):
    table = points(**{name: (np.ones(len(flags)), {"ancillary_variables": "check"})}, check=(flags, attrs))
    return [flag for flag, reason in zip(flags, table.rejected) if not reason]


@pytest.mark.parametrize("name", ["t", "value"])  # the second is laid out as a table
def test_flags_pass_only_if_their_meaning_is_good(name):
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    assert passing([0, 1, 2, 3, 4, 5], name, flag_values=np.arange(6), flag_meanings=meanings) == [4, 5]
    assert passing([1, 2, 3], name, flag_values="1, 2, 3", flag_meanings="Not good, Probably good, Bad") == [
        2
    ]
    with pytest.warns(UserWarning, match=r"2 \(not_evaluated\), 7 \(with no meaning\)"):
        assert passing(
            [1, 2, 4, 7], name, flag_values=[1, 2, 4], flag_meanings="PASS not_evaluated FAIL"
        ) == [1]
    assert passing([0, 1, 2, 3], name, flag_masks=[1, 2], flag_meanings="spike failed_range") == [0]
    assert passing([1, 2, 3], name, flag_masks=[1, 2], flag_meanings="valid spike") == [1]
    both = {"flag_masks": [1, 6, 6], "flag_values": [1, 2, 4], "flag_meanings": "spike good poor"}
    assert passing([2, 3, 4], name, **both) == [2]


def test_each_variable_has_its_own_error_and_flags():
    table = points(
        wind_speed_of_gust=([15.0], {}),
        wind_speed_of_gust_error=([4.0], {}),
        wind_speed_of_gust_qc=([4], {"flag_values": [1, 4], "flag_meanings": "good bad"}),
        wind_speed=([10.0], {"units": "m/s"}),
        wind_speed_error=([0.25], {"long_name": "error variance"}),
        relative_humidity=([50.0], {"ancillary_variables": "band"}),
        band=([6.0], {"standard_name": "relative_humidity standard_error", "standard_error_multiplier": 2}),
    )
    assert table[["variable", "error_std", "rejected"]].values.tolist() == [
        ["wind_speed_of_gust", 4, "wind_speed_of_gust_qc is 4"],
        ["wind_speed", 0.5, ""],
        ["relative_humidity", 3, ""],
    ]


@pytest.mark.parametrize(
    ("attrs", "others", "name"),
    [
        ({"ancillary_variables": "drift"}, {"drift": ([1.0], {})}, "drift"),
        (
            {"ancillary_variables": "sky"},
            {"sky": ([1], {"flag_values": [1, 2], "flag_meanings": "day night"})},
            "sky",
        ),
        ({}, {"cloud": ([1], {"flag_values": [0, 1], "flag_meanings": "good bad"})}, "cloud"),
        ({}, {"t_bias": ([1.0], {})}, "t_bias"),
        ({}, {"depth": ([1.0], {})}, "depth"),
        ({}, {"time": ([0.0], HOURS), "time_offset": ([5.0], {"units": "s"})}, "time_offset"),
        ({}, {"pres": ([1.0], {"units": "dbar"})}, "pres"),
        ({"Scale": 0.01}, {}, "t:Scale"),
        ({"UNITS": "degrees of frost"}, {}, "t:UNITS"),
    ],
)
def test_what_is_not_used_is_named(attrs, others, name):
    with pytest.warns(UserWarning, match=f"not used: {name} "):
        points({"value": "t"}, t=([15.0], attrs), **others)
    assert list(points({"value": "t", "ignore": name}, t=([15.0], attrs), **others).value) == [15]


def test_a_sum_is_dated_at_the_end_of_its_bounds():
    said = {"standard_name": "precipitation_amount", "cell_methods": "area: mean time: sum (interval: 1 h)"}
    series = xr.Dataset(
        {"rain": ("time", [2.0, 12], said), "edges": (("time", "nv"), [[0.0, 6], [6, 18]])},
        {"time": ("time", [3.0, 12], HOURS | {"bounds": "edges"}), "lat": 2.0, "lon": 3.0},
    )
    series.to_netcdf("obs.nc")
    table = vfp.read_observations("obs.nc")
    assert table[["standard_name", "cell_method", "period", "time"]].values.tolist() == [
        ["precipitation_amount", "sum", pd.Timedelta(hours=6), "2020-01-01T06:00:00"],
        ["precipitation_amount", "sum", pd.Timedelta(hours=12), "2020-01-01T18:00:00"],
    ]


def test_a_swath(capsys):
    def pixels(values, **attrs):
        return ("time", "nj", "ni"), np.reshape(values, (1, 2, 2)), attrs

    swath = {
        "sea_surface_temperature": pixels([285.0] * 4, units="K"),
        "sst_dtime": pixels([0.0, 60, 120, 5400], units="second"),
        "sses_bias": pixels([0.25] * 4, units="K"),
        "sses_standard_deviation": pixels([0.5] * 4, units="K"),
        "quality_level": pixels([5, 3, 5, 4]),
        "l2p_flags": pixels([1, 1, 5, 1], flag_masks=[1, 2, 4], flag_meanings="microwave land ice"),
    }
    places = {name: (("nj", "ni"), [[1.0, 1], [2, 2]]) for name in ("lat", "lon")}
    xr.Dataset(swath, places | {"time": ("time", [1.0], HOURS)}).to_netcdf("obs.nc")
    table = vfp.read_observations("obs.nc")
    assert list(table.rejected) == ["", "quality_level is 3", "l2p_flags is 5", ""]
    assert table.loc[4, ["value", "error_std", "time"]].tolist() == [284.75, 0.5, "2020-01-01T02:30:00"]
    assert list(vfp.read_observations("obs.nc", accept=[3, 4, 5]).rejected) == ["", "", "l2p_flags is 5", ""]
    assert main(["inspect", "obs.nc"]) == 0 and "obs.nc: observations" in capsys.readouterr().out


def test_the_observations_of_roms():
    columns = {"obs_lat": 2.0, "obs_lon": 3.0, "obs_value": 17.0, "obs_error": 0.16, "obs_time": 6.0}
    data = pd.DataFrame(columns | {"obs_type": [6, 7], "obs_depth": [-50.0, 30]}).to_xarray()
    data.obs_time.attrs = HOURS
    data.obs_type.attrs = {"flag_values": [6, 7], "flag_meanings": "temperature salinity"}
    data.to_netcdf("obs.nc")
    table = vfp.read_observations("obs.nc")
    np.testing.assert_allclose(table[["lat", "error_std", "level"]], [[2, 0.4, -50], [2, 0.4, 30]])
    assert table[["variable", "level_kind"]].values.tolist() == [
        ["temperature", "height"],
        ["salinity", "model level"],
    ]


def test_times_as_text_and_scalar_coordinates():
    assert (
        points(t=([1.0], {}), time=(np.array(["1995 03 17 23:45 UTC"], "S"), {})).time[1]
        == "1995-03-17T23:45:00"
    )
    xr.Dataset({"value": ("k", [1.0])}, {"lat": 2.0, "lon": 3.0, "time": ((), 6.0, HOURS)}).to_netcdf(
        "obs.nc"
    )
    assert vfp.read_observations("obs.nc").loc[1].tolist() == [2, 3, 1, "2020-01-01T06:00:00"]


@pytest.mark.parametrize(
    "link",
    [
        ("obs", [0, 1, np.nan], {"instance_dimension": "station"}),
        ("station", [1, 1], {"sample_dimension": "obs"}),
    ],
)
def test_samples_that_are_not_yet_written(link):
    places = {"lat": ("station", [1.0, 2]), "lon": ("station", [3.0, 4])}
    xr.Dataset({"t": ("obs", [5.0, 6, np.nan]), "link": link}, places).to_netcdf("obs.nc")
    assert vfp.read_observations("obs.nc")[["lat", "value"]].values.tolist() == [[1, 5], [2, 6]]


def test_a_biogeochemical_file_of_argo():
    with netCDF4.Dataset("argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in {"N_PROF": 1, "N_LEVELS": 1, "N_PARAM": 2, "STRING4": 4}.items():
            file.createDimension(dim, size)
        level = ("N_PROF", "N_LEVELS")
        for name, value in {
            "PRES": 20,
            "DOXY": 180,
            "DOXY_ADJUSTED": 200,
            "CHLA": 2,
            "CHLA_ADJUSTED": 1,
        }.items():
            file.createVariable(name, "f4", level)[:] = value
        for name, flag in {
            "DOXY_QC": "3",
            "DOXY_ADJUSTED_QC": "1",
            "CHLA_QC": "3",
            "CHLA_ADJUSTED_QC": "1",
        }.items():
            file.createVariable(name, "S1", level)[:] = flag
        for name in ("LATITUDE", "LONGITUDE", "JULD"):
            file.createVariable(name, "f8", "N_PROF")[:] = 2
        file["JULD"].units = "days since 1950-01-01"
        file.createVariable("DATA_MODE", "S1", "N_PROF")[:] = "D"
        file.createVariable("PARAMETER_DATA_MODE", "S1", ("N_PROF", "N_PARAM"))[:] = [["D", "R"]]
        listed = file.createVariable("STATION_PARAMETERS", "S1", ("N_PROF", "N_PARAM", "STRING4"))
        listed[:] = [[list("DOXY"), list("CHLA")]]
    table = vfp.read_observations("argo.nc")
    assert table[["variable", "value", "rejected"]].values.tolist() == [
        ["DOXY", 200, ""],
        ["CHLA", 2, "CHLA_QC is 3"],
    ]


def ioda(variables, spell="{group}/{name}", **options):
    with netCDF4.Dataset("ioda.nc", "w") as file:
        file.createDimension("Location", 3)
        for key, values in ({"MetaData/latitude": 2.0, "MetaData/longitude": 3.0} | variables).items():
            group, name = key.split("/")
            file.createVariable(spell.format(group=group, name=name), np.asarray(values).dtype, "Location")[
                :
            ] = values
    return vfp.read_observations("ioda.nc", **options)


@pytest.mark.parametrize("spell", ["{group}/{name}", "{name}@{group}"])
def test_the_groups_of_ioda(spell):
    sonde = {"ObsValue/airTemperature": 250.0, "ObsValue/pressure": [850.0, 500, 200]}
    sonde |= {"QualityMarker/airTemperature": [2, 14, 1], "QualityMarker/pressure": [2, 2, 15]}
    table = ioda(sonde, spell)
    assert list(table.rejected) == ["", "QualityMarker is 14", "QualityMarker/pressure is 15"]
    assert list(table.level) == [850, 500, 200] and set(table.standard_name) == {"air_temperature"}
    with pytest.warns(UserWarning, match="not used: ObsBias .group., qualityFlags .flag"):
        ioda(sonde | {"ObsBias/airTemperature": 0.5, "MetaData/qualityFlags": 1}, spell)
    with pytest.raises(ValueError, match="no variable height"):
        ioda(sonde, spell, columns={"level": "height"})


def test_darts_heights_are_depths_in_the_sea():
    lines = ["obs_sequence", "obs_type_definitions", "2", "16 FLOAT_TEMPERATURE", "5 RADIOSONDE_TEMPERATURE"]
    lines += ["num_copies: 1 num_qc: 1", "num_obs: 2 max_num_obs: 2", "observation", "QC", "first: 1 last: 2"]
    for k, kind in enumerate(("16", "5"), 1):
        lines += [f"OBS {k}", "15.0", "0.0", "-1 -1 -1", "obdef", "loc3d", "0.03 0.03 100.0 3", "kind", kind]
        lines += ["0 150000", "1.0"]
    Path("obs_seq.out").write_text("\n".join(lines) + "\n")
    assert vfp.read_observations("obs_seq.out")[["level", "level_kind", "standard_name"]].values.tolist() == [
        [100, "depth", "sea_water_temperature"],
        [100, "altitude", "air_temperature"],
    ]


def test_a_file_with_no_reports_has_no_rows():
    assert list(points(t=(np.zeros(0), {})).value) == []


def test_a_role_that_the_format_lacks_is_not_passed_over():
    with pytest.warns(UserWarning, match="variable=kind has no effect"):
        points({"value": "t", "variable": "kind"}, t=([1.0], {}), kind=([1], {}))


def test_inspect_refuses_a_grid_past_the_limits(capsys):
    with netCDF4.Dataset("huge.nc", "w") as file:
        for dim, size in {"member": 4, "y": 10**7, "x": 10**7}.items():
            file.createDimension(dim, size)
        for name, dims in {"lat": ("y", "x"), "lon": ("y", "x"), "t": ("member", "y", "x")}.items():
            file.createVariable(name, "f4", dims, chunksizes=[1] * len(dims))
    assert main(["inspect", "huge.nc"]) == 2 and "smaller region" in capsys.readouterr().err


def test_the_only_time_counts_though_it_has_two_dimensions():
    pixels = ("scan", "pixel")
    swath = {"t": (pixels, np.ones((2, 2))), "when": (pixels, [[0.0, 1], [2, 3]], HOURS)}
    xr.Dataset(swath, {"lat": ("scan", [1.0, 2]), "lon": ("scan", [3.0, 4])}).to_netcdf("obs.nc")
    assert vfp.read_observations("obs.nc").time[4] == "2020-01-01T03:00:00"


def test_fewer_meanings_than_codes_are_paired_from_the_start():
    with pytest.warns(UserWarning, match="do not pair up"):
        assert passing([0, 1], flag_values=[0, 1, 9], flag_meanings="bad good") == [1]


def test_a_name_whose_characters_are_a_dimension_of_that_name():
    places = {"lat": 2.0, "lon": 3.0, "station": np.array([b"a", b"b"])}
    with netCDF4.Dataset("obs.nc", "w") as file:
        file.createDimension("station", 2)
        file.createDimension("obs", 1)
        file.createVariable("t", "f4", "obs")[:] = 15
        for name, value in places.items():
            file.createVariable(name, np.asarray(value).dtype, ("station",) * np.ndim(value))[...] = value
    assert list(vfp.read_observations("obs.nc").value) == [15]
