"""Longitudes and latitudes, against the closed forms for the WGS 84 ellipsoid."""

import json
import re

import numpy as np
import pytest
import shapely
from scipy.integrate import quad
from scipy.special import jn_zeros

import parshift
from parshift import InputError
from parshift.readers.parse import domain_of_object, parse_domain

A, E = 6378.137, 0.0818191908426215


def parallel(latitude):
    """Its radius."""
    angle = np.radians(latitude)
    return A * np.cos(angle) / np.sqrt(1 - (E * np.sin(angle)) ** 2)


def meridian(south, north, weight=lambda latitude: 1):
    def speed(latitude):
        return A * (1 - E**2) / (1 - (E * np.sin(np.radians(latitude))) ** 2) ** 1.5

    return np.radians(quad(lambda x: speed(x) * weight(x), south, north)[0])


def area(west, south, east, north):
    return np.radians(east - west) * meridian(south, north, parallel)


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def read(folder, content, name="a.geojson", **options):
    (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return parse_domain(str(folder / name), **options)


def polygons(*parts, crs=None):
    declared = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "MultiPolygon", "coordinates": parts, **declared}


def circle(latitude, start=0):
    return [[(start + x + 180) % 360 - 180, latitude] for x in range(0, 360, 30)]


LAKE = 20, 59.95, 20.2, 60.05
PACIFIC = 179, -18, 181, -16
CAP = -180, 88, 180, 90


def test_a_small_lake_has_the_eigenvalue_of_its_rectangle():
    found = parshift.solve(shapely.box(*LAKE), geographic=True, lowest=1, accuracy=1e-7)
    width, height = np.radians(0.2) * parallel(60), meridian(59.95, 60.05)
    assert found.eigenvalues[0] == pytest.approx(np.pi**2 * (width**-2 + height**-2), rel=3e-6)
    assert not found.warnings
    assert "projected about 20.1°E 60°N" in str(found)


def test_a_polar_cap_is_a_disk():
    found = parshift.solve(shapely.box(*CAP), geographic=True, lowest=1, accuracy=1e-8)
    assert found.eigenvalues[0] == pytest.approx(np.pi * jn_zeros(0, 1)[0] ** 2 / area(*CAP), 1e-8)


@pytest.mark.parametrize(
    ("parts", "meant"),
    [
        ([[box(*LAKE)]], LAKE),
        ([[box(-109, 37, -102, 41)[::-1]]], (-109, 37, -102, 41)),
        ([[box(10, -1e-4, 10.0002, 1e-4)]], (10, -1e-4, 10.0002, 1e-4)),
        ([[box(*PACIFIC)]], PACIFIC),
        ([[box(179, -18, -179, -16)]], PACIFIC),
        ([[box(179, -18, 180, -16)], [box(-180, -18, -179, -16)]], PACIFIC),
        (
            [[box(179, -18, 180 - 1e-13, -16)], [[*box(-180, -18, -179, -16)[:4], [-180, -17]]]],
            PACIFIC,
        ),
        ([[box(0, 88, 90, 90)]], (0, 88, 90, 90)),
    ],
)
def test_a_quadrangle_keeps_its_area_and_its_perimeter(tmp_path, parts, meant):
    west, south, east, north = meant
    length = np.radians(east - west) * (parallel(south) + parallel(north))
    length += 2 * meridian(south, north)
    found = read(tmp_path, polygons(*parts), geographic=True).boundary().measures()
    assert found[0] == pytest.approx(area(*meant), rel=1e-6)
    assert found[1] == pytest.approx(
        length, rel=2e-9 + (length / 4 / A) ** 2 / 8 + length / A / 4e3
    )


@pytest.mark.parametrize(
    ("rings", "south", "north"),
    [
        ([box(-180, -90, 180, -87)], -90, -87),
        ([box(0, 88, 360, 90)], 88, 90),
        ([circle(88, 7)], 88, 90),
        ([[*circle(88, -180), [180, 88], [180, 90], [-180, 90]]], 88, 90),
        ([box(-180, 87, 180, 88)], 87, 88),
        ([circle(87), circle(88, 100)], 87, 88),
    ],
)
def test_a_cut_to_the_pole_is_no_wall(tmp_path, rings, south, north):
    found = read(tmp_path, polygons(rings), geographic=True).boundary().measures()
    assert found[0] == pytest.approx(area(0, south, 360, north), rel=1e-9)
    assert found[1] == pytest.approx(2 * np.pi * (parallel(south) + parallel(north)), rel=4e-4)


def test_parts_that_share_only_some_of_the_antimeridian(tmp_path):
    parts = [box(179, 0, 180, 2), box(179.2, 1, 179.4, 1.5)], [box(-180, 1, -179, 3)]
    found = read(tmp_path, polygons(*parts), geographic=True).boundary()
    meant = area(0, 0, 1, 2) + area(0, 1, 1, 3) - area(0, 1, 0.2, 1.5)
    assert found.measures()[0] == pytest.approx(meant, rel=1e-6)
    assert len(found.loops.areas) == 2


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.wkt", "SRID=4326;POLYGON Z ((20 60 5,21 60 9,20 61 7,20 60 5))"),
        ("a.csv", "20,60\n21,60\n20,61"),
        ("a.csv", "name,Latitude,Longitude (deg),height\na,60,20,5\nb,60,21,9\nc,61,20,7"),
    ],
)
def test_every_kind_of_file_with_east_to_the_right(tmp_path, name, text):
    found = read(tmp_path, text, name, geographic=True).boundary()
    meant = meridian(60, 61, lambda latitude: np.radians(61 - latitude) * parallel(latitude))
    assert found.measures()[0] == pytest.approx(meant, rel=1e-7)
    corner, east, north = found.vertices[:, 0]
    assert east - corner == pytest.approx(np.radians(parallel(60)), rel=0.01)
    assert north - corner == pytest.approx(1j * meridian(60, 61), rel=0.01)


def test_a_large_shape_is_told_its_distortion():
    (doubt,) = domain_of_object(shapely.box(-180, 70, 180, 90), geographic=True).doubts
    assert f"{100 / np.cos(np.radians(10.04)) - 100:.2g} %" in doubt


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.geojson", polygons([box(*LAKE)]), "look like .* 100 % too wide"),
        (
            "a.geojson",
            polygons([box(-1, 0, 1, 1)], crs="urn:ogc:def:crs:OGC:1.3:CRS84"),
            "declares",
        ),
        ("a.geojson", polygons([box(-109, 38, -102, 42)], crs="EPSG:4269"), "31 % too wide"),
        ("a.wkt", f"SRID=4326;{shapely.box(*LAKE).wkt}", "declares .* 100 %"),
        ("a.csv", "lat,lon\n59,20\n59,21\n61,20", "header names .* 100 %"),
        ("a.geojson", polygons([box(0, 0, 1, 1)]), None),
        ("a.geojson", polygons([box(1, 1, 80, 50)]), None),
        ("a.geojson", polygons([box(100, 100, 101, 101)]), None),
        ("a.geojson", polygons([box(*LAKE)], crs="EPSG:32634"), None),
        ("a.wkt", shapely.box(*LAKE).wkt, None),
    ],
)
def test_degrees_without_the_flag_get_a_warning(tmp_path, name, content, words):
    doubts = read(tmp_path, content, name).doubts
    assert len(doubts) == bool(words)
    assert not words or re.search(f"{words}.*--geographic", doubts[0])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (polygons([box(40, -110, 41, -100)]), "can't be a longitude and a latitude"),
        (polygons([box(*LAKE)], crs="urn:ogc:def:crs:EPSG::3857"), "3857"),
        (polygons([box(-180, -60, 180, 90)]), "hemisphere"),
        (polygons([box(-180, -90, 180, 90)]), "whole globe"),
        (polygons([box(0, 0, 1, 1), box(2, 2, 3, 3)]), "hole lies outside"),
        (polygons([box(0, 0, 3, 3)], [box(1, 1, 2, 2)]), "inside another"),
        (polygons([[[0, 0], [1, 1], [1, 0], [0, 1]]]), "crosses itself .* kilometres"),
        (polygons([[[1, 1]] * 4]), "3 different"),
    ],
)
def test_what_is_no_map_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, geographic=True)


@pytest.mark.parametrize(
    ("domain", "option", "cause"),
    [
        ("disk", {"geographic": True}, "--geographic goes with GeoJSON"),
        (np.ones((3, 3), bool), {"geographic": True}, "not with an array"),
        ("a.stl", {"layer": "cut"}, "--layer goes with a .dxf"),
        (shapely.box(*LAKE), {"layer": ["a", "b"]}, "not with a geometry"),
        ("a.dxf", {"drawing": "filled"}, "--drawing goes with"),
        ("a.dxf", {"layer": [1]}, "a name or a list of names"),
        ("cell", {"geographic": True, "lattice": "[[1, 0], [0, 1]]"}, "can't go with geographic"),
    ],
)
def test_an_option_of_another_kind_of_domain_is_refused(domain, option, cause):
    with pytest.raises(InputError, match=cause):
        parshift.solve(domain, **option)
