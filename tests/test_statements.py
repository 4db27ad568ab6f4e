"""What a file says in words is used or named, and so is a score, in look-alikes of real files."""

from pathlib import Path

import pytest
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.grids.coordinates import Catalog, lat_lon_of
from vfp_nb.grids.quantities import component_of
from vfp_nb.grids.units import conversion

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
TABLE = "lat,lon,time,depth,value,rain\n2,3,2020-01-01 06:00,5,50,1\n2,3,2020-01-01 07:00,6,-88,1\n"
CAST = "depth,value\n1,5\n2,4\n"
STATION = {"position": (71.4, -134)}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    Path("obs.csv").write_text(content)
    return vfp.read_observations("obs.csv", **options)


def track(variables=(), attributes=(), time=(), lat=(), **options):
    coords = {
        "lat": ("time", [-1.0, 2, 3], dict(lat)),
        "lon": ("time", [1.0, 2, 3]),
        "time": ("time", [0.0, 1, 2], {"units": "hours since 2020-01-01"} | dict(time)),
    }
    data = {"t": ("time", [1.0, 2, -88], {"units": "K"})} | dict(variables)
    xr.Dataset(data, coords, dict(attributes)).to_netcdf("obs.nc")
    return vfp.read_observations("obs.nc", **options)


def named(name):
    return pytest.warns(UserWarning, match=rf"not used: {name} \(")


@pytest.mark.parametrize(
    ("note", "matter", "settling"),
    [
        ("All times are specified in Local Standard Time (LST).", "time zone", {"units": {"time": "UTC-4"}}),
        ("Hours are in PST", "time zone", {"units": {"time": "UTC"}}),
        ("Time_zone,-7", "time zone", {"units": {"time": "America/Denver"}}),
        ("Alle Angaben in Ortszeit", "time zone", {"columns": {"time": ""}}),
        ("Longitudes are positive west", "west", {"units": {"lon": "degrees_west"}}),
        ("Depths are in feet", "levels", {"units": {"level": "ft"}}),
        ("depth is measured from the sea bed", "levels", {"columns": {"ignore": "levels"}}),
        ("Datum: MLLW", "datum", {"columns": {"ignore": "datum"}}),
        ("value : Temperature (in 0.1 degrees Celsius)", "scale factor", {"units": {"value": "0.1 degC"}}),
        ("Data have been multiplied by 100", "scale factor", {"units": {"value": "0.01 K"}}),
        ("Temperatures are in degrees Fahrenheit", "units", {"units": {"value": "degF"}}),
        ("-88 indicates missing data", "missing", {"missing": [-88]}),
    ],
)
def test_a_note_above_or_below_is_named_until_it_is_settled(note, matter, settling):
    for content in (f'"{note}"\n{TABLE}', f"{TABLE}# {note}\n"):
        with named(matter):
            read(content)
        read(content, **settling)


@pytest.mark.parametrize(
    "note",
    [
        "Retrieved: 2020-02-01 10:00:00 EST",
        "Time zone: UTC+00:00",
        "Times are UTC\n# Station time zone: CET",
        "LST from the local network",
        "rain : in 0.1 mm, -88 if missing",
        "Missing values are -77; 50 stations had no data",
        "Longitude is in degrees east, and west is negative",
        "Elevation is in metres; grid of 10 x 10 km",
        "Datum: WGS84",
        "geospatial_lat_units: degrees_north",
        "depth is positive down",
        "scale factor: 1.0",
    ],
)
def test_a_note_that_changes_nothing_is_not_named(note):
    read(f"# {note}\n{TABLE}")


def test_times_with_a_zone_of_their_own_need_no_note():
    read("# Times are local\n" + TABLE.replace(":00,", ":00-04:00,"))
    read("# Times are local\n" + TABLE.replace("time", "time_utc"))


def test_the_date_and_position_of_a_cast():
    place = "LATITUDE (N)= 71.391\nLONGITUDE (W)= 134.001\n"
    read(f"Created: 2020-01-01\n{place}{CAST}", **STATION)
    with named("date"):
        read(f"DATE = 11-Aug-2003\n{place}{CAST}", **STATION)
    for note in (place, '"Latitude","71.39"\n"Longitude","-134.00"\n', "Site,Lat,Lon\nA,71.4,-134\n"):
        with named("position"):
            read(note + CAST, position=(71.4, 134), columns={"value": "value"})


def test_labels():
    with named("west"):
        read("lat,lon_W,value\n2,3,1\n", columns={"lon": "lon_W"})
    with named("scale factor"):
        read("lat,lon,temp_x10\n2,3,1\n", columns={"value": "temp_x10"})
    logger = '"#","Date Time, GMT-05:00","Temp, °F (LGR S/N: 1)"\n1,07/14/20 01:00:00 PM,70.1\n'
    row = read(logger, columns={"value": "Temp, °F", "time": "Date Time, GMT-05:00"}, **STATION).iloc[0]
    assert (row.time, row.units) == ("2020-07-14T18:00:00", "°F")


@pytest.mark.parametrize("ending", [" (UTC+9)\n2,3,1,01/02/2020 09:00\n", ",tz\n2,3,1,01/02/2020 09:00,+9\n"])
def test_the_order_of_a_date_leaves_its_zone_in_force(ending):
    assert list(read(f"lat,lon,value,time{ending}", units={"time": "dd/mm/yyyy"}).time) == [
        "2020-02-01T00:00:00"
    ]


def test_what_networks_leave_unsaid():
    tower = "TIMESTAMP_START,TIMESTAMP_END,TA\n201101010000,201101010030,11\n201101010030,201101010100,12\n"
    with named("time zone"):
        read(tower, columns={"value": "TA", "time": "TIMESTAMP_END"}, **STATION)
    with named("scale factor"):
        read("STATION,DATE,TMAX\nA,2020-01-01,156\n", columns={"value": "TMAX"}, **STATION)
    with named("QT"):
        read("LAT,LON,T,QT\n2,3,5.2,2\n", columns={"value": "T"})
    with named("pollutant"):
        read("lat,lon,pollutant,value\n2,3,ozone,5\n2,3,soot,6\n")
    with pytest.raises(ValueError, match="joins a number and a code"):
        read('lat,lon,value\n2,3,"+0012,1"\n')


def test_the_fixed_lines_of_nasa_ames():
    head = (
        "17 1001\nA\nB\nC\nD\n1 1\n2000 09 20 2003 04 10\n10\nsecs\n2\n0.1 1\n777 9999\nTemp\nOther\n0\n1\n"
    )
    with pytest.warns(UserWarning, match="2000-09-20.*scale factor 0.1.*missing value 777"):
        table = read(f"{head}secs Temp Other\n1 2801 10\n2 777 20\n", columns={"value": "Temp"}, **STATION)
    assert list(table.value) == [2801, 777]


def test_attributes_in_words():
    for options in ({"attributes": {"time_zone": "PST"}}, {"time": {"long_name": "local time"}}):
        with named("time zone"):
            track(**options)
        assert track(**options, units={"time": "UTC-8"}).time.iloc[0] == "2020-01-01T08:00:00"
    with named("missing"):
        track(attributes={"missing_value": -88.0})
    track(attributes={"summary": "The orbit crosses the equator at 13:30 local time."})
    track(attributes={"local_time_zone": 8}, time={"units": "days since 1950-01-01 00:00:00 UTC"})
    track(lat={"comment": "Positive latitude is North latitude, negative latitude is South latitude."})
    with pytest.raises(ValueError, match="states its zone"):
        track(time={"units": "hours since 2020-01-01 00:00 -8:00"}, units={"time": "UTC-8"})
    with named("lat:valid_range"):
        assert track(lat={"valid_range": [0.0, 90]}).lat.iloc[0] == -1


@pytest.mark.parametrize(
    ("name", "scores"),
    [("qa_value", "0 0 0"), ("qc", "0 0.4 0.9"), ("quality", "0 75 100"), ("confidence", "0 1 2")],
)
def test_a_score_is_no_flag(name, scores):
    rows = "".join(f"2,{k},1,{score}\n" for k, score in enumerate(scores.split()))
    with named(name):
        assert "rejected" not in read(f"lat,lon,value,{name}\n{rows}")


def test_a_limit_applies_to_the_score_and_leaves_codes_their_meanings():
    meanings = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    flags = {"qa_value": ("time", [0.49, 0.49999999, 1]), "t_qc": ("time", [0, 0, 1], meanings)}
    table = track(flags, columns={"value": "t"}, accept=[">=0.5"])
    assert list(table.rejected) == ["qa_value is not >=0.5", "", "t_qc is 1"]


def test_a_legend_of_flags_is_used():
    assert list(read("# qc: 0 = bad, 1 = good\nlat,lon,value,qc\n2,3,1,0\n").rejected) == ["qc is 0"]
    flag = {"t_quality_flag": ("time", [1, 1, 1], {"comment": "0=Good, 1=Bad"})}
    assert track(flag).rejected.all()


def test_units_of_time():
    assert track(time={"units": "hours since (1970-1-1 00:00:0.0)"}).time.iloc[1] == "1970-01-01T01:00:00"
    told = {"time": "seconds since 1993-01-01"}
    assert track(time={"units": "s"}, units=told).time.iloc[1] == "1993-01-01T00:00:01"
    with pytest.raises(ValueError, match="--units 'time=seconds since"):
        read("lat,lon,value,time\n2,3,1,1601530260\n")


@pytest.mark.parametrize("above", ["", "Field2 : Temp\n"])
def test_rows_without_a_header_are_called_so(above):
    with pytest.raises(ValueError, match="a name for each column"):
        read(f"{above}1 2 3 4 5\n", columns={"value": "Temp"}, **STATION)


def test_a_file_of_groups_is_called_so(capsys):
    xr.Dataset({"t": ("n", [1.0])}).to_netcdf("obs.nc", group="SWATHS/Data")
    assert main("inspect obs.nc --column value=t".split())
    assert "in groups (SWATHS)" in capsys.readouterr().err


def test_the_standard_names_of_an_operational_roms():
    def place(name, unit):
        return (
            ("y", "x"),
            [[1.0, 2], [3, 4]],
            {"standard_name": f"grid_{name}_at_cell_y_edges", "units": unit},
        )

    places = {"lat_u": place("latitude", "degree_north"), "lon_u": place("longitude", "degree_east")}
    dataset = xr.Dataset({"u": (("y", "x"), [[1.0, 2], [3, 4]])} | places)
    assert lat_lon_of(Catalog(dataset), "u") == ("lat_u", "lon_u")
    names = "sea_water_surface_x_velocity", "surface_eastward_sea_water_velocity"
    assert component_of(names[0])[:2] == component_of(names[1])[:2]


@pytest.mark.parametrize(("unit", "stored"), [("0.1 degC", 100), ("0.01 °C", 1000), ("0.1 degF", 500)])
def test_tenths_of_a_degree_keep_their_zero(unit, stored):
    factor, offset = conversion(unit, "K")
    assert stored * factor + offset == pytest.approx(283.15)
