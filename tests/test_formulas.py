"""Appendix D of the CF conventions, against its text worked out one point at a time."""

from math import exp, sinh, tanh
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from lookalikes import matched, members

from vfp_nb.grids.doubts import doubts
from vfp_nb.grids.layout import Layout, levels_for
from vfp_nb.grids.levels import Scale

PLANE = xr.DataArray(np.arange(25.0).reshape(5, 5), {"lat": np.arange(5.0), "lon": np.arange(5.0)})
FLOOR = 60 + 20 * PLANE
TIDE = 2 - PLANE / 10
PS = 1e5 - 500 * PLANE


def k(*values):
    return xr.DataArray(np.array(values, float), dims="k")


S = k(-0.1, -0.3, -0.6, -0.9)
SEA = {"s": S, "eta": TIDE, "depth": FLOOR, "depth_c": 20.0}


def ocean_s(t):
    c = (1 - t.b) * sinh(t.a * t.s) / sinh(t.a) + t.b * (
        tanh(t.a * (t.s + 0.5)) / (2 * tanh(0.5 * t.a)) - 0.5
    )
    return t.eta * (1 + t.s) + t.depth_c * t.s + (t.depth - t.depth_c) * c


def generic_1(t):
    s = t.depth_c * t.s + (t.depth - t.depth_c) * t.C
    return s + t.eta * (1 + s / t.depth)


def generic_2(t):
    return t.eta + (t.eta + t.depth) * (t.depth_c * t.s + t.depth * t.C) / (t.depth_c + t.depth)


def sigma_over_z(t):
    return t.eta + t.sigma * (min(t.depth_c, t.depth) + t.eta) if t.k <= 2 else t.zlev


def double_sigma(t):
    f = 0.5 * (t.z1 + t.z2) + 0.5 * (t.z1 - t.z2) * tanh(2 * t.a / (t.z1 - t.z2) * (t.depth - t.href))
    return -(t.sigma * f if t.k <= t.k_c else f + (t.sigma - 1) * (t.depth - f))  # the text gives depths


OVER_Z = {"eta": TIDE, "depth": FLOOR, "depth_c": 100.0}
FORMULAS = [
    ("atmosphere_ln_pressure_coordinate", {"p0": 1e5, "lev": -S}, lambda t: t.p0 * exp(-t.lev)),
    (
        "atmosphere_sigma_coordinate",
        {"sigma": -S, "ps": PS, "ptop": 5e3},
        lambda t: t.ptop + t.sigma * (t.ps - t.ptop),
    ),
    ("atmosphere_sigma_coordinate", {"sigma": -S, "ps": PS}, lambda t: t.sigma * t.ps),
    (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        {"a": 0.1 + S / 10, "b": -S, "ps": PS, "p0": 1e5},
        lambda t: t.a * t.p0 + t.b * t.ps,
    ),
    (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        {"ap": 1e4 + 1e4 * S, "b": -S, "ps": PS},
        lambda t: t.ap + t.b * t.ps,
    ),
    (
        "atmosphere_hybrid_sigma_ln_pressure_coordinate",
        {"eta": -S, "b": S**2, "ps": PS, "p0": 1e5},
        lambda t: t.p0 * t.eta * (t.ps / t.p0) ** t.b,
    ),
    (
        "atmosphere_hybrid_height_coordinate",
        {"a": -9e3 * S, "b": 1 + S, "orog": FLOOR},
        lambda t: t.a + t.b * t.orog,
    ),
    (
        "atmosphere_sleve_coordinate",
        {"a": -S, "b1": 1 + S, "b2": (1 + S) ** 3, "ztop": 2e4, "zsurf1": FLOOR, "zsurf2": TIDE},
        lambda t: t.a * t.ztop + t.b1 * t.zsurf1 + t.b2 * t.zsurf2,
    ),
    (
        "ocean_sigma_coordinate",
        {"sigma": S * (1 - PLANE / 50), "eta": TIDE, "depth": FLOOR},
        lambda t: t.eta + t.sigma * (t.depth + t.eta),
    ),
    ("ocean_s_coordinate", SEA | {"a": 3.0, "b": 0.8}, ocean_s),
    ("ocean_s_coordinate", SEA | {"a": 0.0, "b": 0.8}, lambda t: t.eta * (1 + t.s) + t.depth * t.s),
    ("ocean_s_coordinate_g1", SEA | {"C": -(S**2)}, generic_1),
    ("ocean_s_coordinate_g2", SEA | {"C": -(S**2)}, generic_2),
    (
        "ocean_sigma_z_coordinate",
        OVER_Z | {"sigma": k(-0.2, -0.7, np.nan, np.nan), "zlev": k(np.nan, np.nan, -150, -300)},
        sigma_over_z,
    ),
    (
        "ocean_sigma_z_coordinate",
        OVER_Z | {"sigma": k(-0.2, -0.7, 0, 0), "zlev": k(0, 0, -150, -300), "nsigma": 2},
        sigma_over_z,
    ),
    (
        "ocean_double_sigma_coordinate",
        {"sigma": k(0.3, 0.8, 1.2, 1.8), "depth": FLOOR, "z1": 50, "z2": 20, "a": 0.1, "href": 300, "k_c": 2},
        double_sigma,
    ),
]


def prior_on(standard, terms, mean=S):
    attrs = {"standard_name": standard, "formula_terms": " ".join(f"{term}: v_{term}" for term in terms)}
    prior = members(mean).assign({f"v_{term}": one for term, one in terms.items()})
    return prior.assign_coords(k=("k", S.values, attrs))


def levels_of(prior, scale):
    field = Layout(prior, member_dim="member").fields["t"]
    return levels_for(field.vertical, scale).values.set_dims({"k": 4, "lat": 5, "lon": 5}).values


@pytest.mark.parametrize(("standard", "terms", "text"), FORMULAS, ids=[one[0] for one in FORMULAS])
def test_every_formula(standard, terms, text):
    whole = {
        term: (one + 0 * S + 0 * PLANE).transpose("k", "lat", "lon").values for term, one in terms.items()
    }
    right = np.empty((4, 5, 5))
    for point in np.ndindex(right.shape):
        right[point] = text(
            SimpleNamespace(k=point[0] + 1, **{term: one[point] for term, one in whole.items()})
        )
    scale = Scale("pressure", "Pa") if {"ps", "p0"} & set(terms) else Scale("altitude", "m")
    with doubts() as said:
        np.testing.assert_allclose(levels_of(prior_on(standard, terms), scale), right, rtol=1e-12)
    assert len(said) == ("double" in standard)


def test_terms_are_converted_and_enter_as_the_mean_of_the_members():
    surface = (PS / 100 + xr.DataArray(np.linspace(-9, 9, 6), dims="member")).assign_attrs(units="hPa")
    terms = {"a": (10 + 10 * S).assign_attrs(units="kPa"), "b": -S, "ps": surface}
    found = levels_of(prior_on("atmosphere_hybrid_sigma_pressure_coordinate", terms), Scale("", "Pa"))
    np.testing.assert_allclose(found, 1e4 + 1e4 * S - S * PS)


def test_a_depth_counts_from_the_moving_surface():
    prior = prior_on("ocean_sigma_coordinate", {"sigma": S, "eta": TIDE, "depth": FLOOR}, -S * (FLOOR + TIDE))
    rows = matched(prior, level=[70, -70], level_kind=["depth", "altitude"], level_units="m")
    np.testing.assert_allclose(rows.prior, [70, 70 + TIDE[2, 2]])


def test_a_height_above_the_ground_counts_from_the_terrain():
    terms = {"a": -900 * S, "b": 1 + S, "orog": FLOOR}
    prior = prior_on("atmosphere_hybrid_height_coordinate", terms, -900 * S + (1 + S) * FLOOR)
    rows = matched(prior, level=400, level_kind=["height above ground", "altitude"], level_units="m")
    np.testing.assert_allclose(rows.prior, [400 + FLOOR[2, 2], 400])


@pytest.mark.parametrize(
    ("standard", "terms", "message"),
    [
        ("ocean_sigma_coordinate", {"sigma": S, "depth": -FLOOR}, "above the sea's surface"),
        ("ocean_sigma_coordinate", {"sigma": -S, "depth": FLOOR}, "above the sea's surface"),
        ("ocean_sigma_coordinate", {"sigma": S}, "which variable is depth"),
        ("ocean_sigma_coordinate", {"sigma": S, "depth": "deep"}, "need numbers in v_depth"),
        ("ocean_sigma_coordinate", {"sigma": -0.5, "depth": FLOOR}, "no levels along k"),
        ("atmosphere_sigma_coordinate", {"sigma": -S, "ps": PS / 100}, "no surface pressure"),
        ("atmosphere_hybrid_sigma_pressure_coordinate", {"a": -S, "b": -S, "ps": PS}, "which variable is p0"),
        ("my_own_coordinate", {"sigma": S}, "not that of a formula"),
    ],
)
def test_terms_that_would_misplace_every_level_are_refused(standard, terms, message):
    with pytest.raises(ValueError, match=f"{message}.*--coordinate level=NAME"):
        levels_of(prior_on(standard, terms), Scale("altitude", "m"))
