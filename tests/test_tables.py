"""Tables as people save them."""

import numpy as np
import pytest

import vfp_nb as vfp

CLEAN = "lat,lon,value,error_std,time\n10.5,-20.25,1.5,0.2,2020-03-14 06:00\n-3,170,,0.25,2020-03-02 00:00\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (tmp_path / "obs.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return vfp.read_observations(tmp_path / "obs.csv", **options)


def dated(first, second):
    return CLEAN.replace("2020-03-14 06:00", first).replace("2020-03-02 00:00", second)


SAME = {
    **{
        name: ("Bojen für März\n" + CLEAN).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "decimal commas": "sep=;\n" + GERMAN,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in GERMAN.splitlines()
    ),
    "a title that names the columns": "Table of lat lon value pairs\n" + CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "#" + CLEAN.replace(",,", ",MM,").replace(",", "   "),
    "padding": CLEAN.replace(",", " ,\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title, units and comments": "Survey, by lat and lon\n\n"
    + CLEAN.replace("time\n", "time\ndeg N,deg E,m2/s2,K,UTC\n,,,,\n# a, note\n")
    + "\n\n",
    "two files joined": CLEAN.replace("06:00\n", "06:00\nlat,lon,value,error_std,time\n"),
    "synonyms": CLEAN.replace("lat,lon,value,error_std,time", "LATITUDE (°N),Long.,Obs [K],Sigma,Date Time"),
    **{
        word: CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "#N/A", "NaN", "-999", "-999.", "1e20")
    },
    "hemispheres and minus signs": CLEAN.replace("10.5,-20.25", "10.5N,20.25°W").replace("-3,", "\u22123,"),
    "day first": dated("14/03/2020 06:00", "02/03/2020"),
    "month first": dated("3/14/2020 6:00 AM", "3/2/2020"),
    "dots": dated("14.03.2020 06:00", "02.03.2020"),
    "zones": dated("2020-03-14T08:00+02:00", "2020-03-02T00:00:00Z"),
    "words and digits": dated("14 Mar 2020 06:00", "2020030200"),
    "date and time apart": CLEAN.replace("time", "date,time").replace(" 0", ",0"),
}


@pytest.mark.parametrize("name", SAME)
def test_variants_read_as_the_clean_table(tmp_path, name):
    table = read(tmp_path, SAME[name])
    np.testing.assert_array_equal(
        table[["lat", "lon", "value", "error_std"]], [[10.5, -20.25, 1.5, 0.2], [-3, 170, np.nan, 0.25]]
    )
    assert list(table.time) == ["2020-03-14T06:00:00", "2020-03-02T00:00:00"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("1,2,3,4\n", "no header"),
        ("lat,lon,temp\n1,2,3\n", "line 1: found no column for value.*--column"),
        ("lat,lon,obs,val\n1,2,3,4\n", "several columns, obs and val"),
        (CLEAN.replace("1.5", "warm"), "line 2: value is 'warm'"),
        (CLEAN.replace("10.5", "1O.5"), "line 2: lat is '1O.5'"),
        (CLEAN.replace("10.5", "#VALUE!"), "line 2: lat is '#VALUE!'"),
        (CLEAN.replace("10.5,-20.25", "####,####"), "line 2: lat is '####'"),
        (CLEAN.replace("1.5", "inf"), "line 2.*infinite"),
        (CLEAN.replace("0.2,", "-1,"), "line 2.*must be positive"),
        (CLEAN.replace("-3,170", "170,-3"), "line 3.*swapped"),
        (CLEAN[:-22], "line 3.*cut short"),
        (CLEAN.replace("1.5", "1,5"), "line 2.*separator"),
        (CLEAN.replace("1.5", '"1,5"'), "line 2.*decimal comma"),
        ("lat;lon;value\n1;2;1,234\n", "line 2.*thousands"),
        (dated("04/03/2020", "02/03/2020"), "line 2.*day or month"),
        (dated("43904", "43892"), "line 2.*not a date"),
        (b"PK\x03\x04 and so on", "spreadsheet"),
        (bytes(range(256)) * 3, "binary"),
    ],
)
def test_doubtful_tables_are_refused_with_the_line(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


def test_named_columns_and_missing_words(tmp_path):
    table = read(
        tmp_path,
        "y x WTMP value\n1 99.0 99.0 7\n2 3 none! 7\n4 5 6 7\n",
        columns={"lat": "y", "lon": "x", "value": "wtmp"},
        missing=[99, "none!"],
    )
    np.testing.assert_array_equal(
        table[["lat", "lon", "value"]], [[1, 99, np.nan], [2, 3, np.nan], [4, 5, 6]]
    )
    assert list(table.index) == [2, 3, 4]
