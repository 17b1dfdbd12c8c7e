import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sae_jax as sae
from sae_jax.data.neighbours import read_neighbours
from tests.support.maps import lattice_pairs, pairs_table, squares

IDS = [f"{i:03}" for i in range(7)]
#: A map of 2 by 3 squares, where corners count, and an island.
PAIRS = np.array(sorted([*map(tuple, lattice_pairs(2, 3)), (0, 4), (1, 3), (1, 5), (2, 4)]))
TABLE = pairs_table(PAIRS)
LISTS = {i: [*TABLE["second"][TABLE["first"] == i], *TABLE["first"][TABLE["second"] == i]] for i in IDS}


def shapes():
    pytest.importorskip("libpysal")
    from shapely import box

    found = squares(1, 7)
    return found.set_geometry([*squares(2, 3).geometry, box(9, 9, 10, 10)])


def read(source, ids=IDS):
    return read_neighbours(source, ids, "area")


def gal(lists=LISTS, head="7"):
    return "\n".join([head, *(f"{area} {len(own)}\n{' '.join(own)}" for area, own in lists.items())])


def test_one_way_repeated_and_own_pairs_are_mended():
    others = pd.DataFrame({"first": ["002", "006", "006"], "second": ["002", "006", None]})
    turned = TABLE[:4].set_axis(["second", "first"], axis=1)
    assert_array_equal(read(pd.concat([TABLE[2:], turned, TABLE[5:], others]).assign(length=1.5)), PAIRS)


@pytest.mark.parametrize(
    "source", [LISTS, TABLE.to_numpy(), list(zip(TABLE["first"], TABLE["second"], strict=True))]
)
def test_lists(source):
    assert_array_equal(read(source), PAIRS)


def test_numbers_match_as_they_would_be_typed():
    assert_array_equal(read(pd.DataFrame(PAIRS + 1.0), list("1234567")), PAIRS)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", TABLE.to_csv(index=False)),
        ("numbered.csv", TABLE.to_csv()),
        ("a.gal", gal()),
        ("geoda.GAL", gal(head="0 7 counties area").replace("\n", "\r\n")),
    ],
)
def test_files_keep_leading_zeros(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    assert_array_equal(read(tmp_path / name), PAIRS)


def test_a_file_without_headings_loses_no_pair(tmp_path):
    (tmp_path / "a.csv").write_text("Elm,Oak\nOak,Ash\n")
    assert_array_equal(read(tmp_path / "a.csv", ["Ash", "Elm", "Oak"]), [[0, 2], [1, 2]])


@pytest.mark.parametrize("name", [None, "a.geojson", "a.gpkg", "a.shp", "a.parquet"])
def test_maps(name, tmp_path):
    source = shapes().sample(frac=1, random_state=0)
    if name is not None:
        (source.to_parquet if name.endswith("parquet") else source.to_file)(tmp_path / name)
    assert_array_equal(read(source if name is None else tmp_path / name), PAIRS)


@pytest.mark.filterwarnings("ignore:The weights matrix")
def test_graphs_of_libpysal():
    graph = pytest.importorskip("libpysal.graph").Graph.build_contiguity(
        shapes().set_index("area"), rook=False
    )
    assert_array_equal(read(graph), PAIRS)
    assert_array_equal(read(graph.to_W()), PAIRS)


def test_a_map_must_have_every_area_and_may_have_more():
    with pytest.raises(sae.InputError, match=r"lack the area\(s\) 004"):
        read(shapes().drop(4))
    with pytest.warns(sae.InputWarning, match=r"map has the area\(s\) 006"):
        assert_array_equal(read(shapes(), IDS[:6]), PAIRS)
    with pytest.raises(sae.InputError, match="points or lines"):
        read(shapes().assign(geometry=shapes().centroid))
    with pytest.raises(sae.InputError, match=r"In the map.*'area'"):
        read(shapes().rename(columns={"area": "code"}))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (TABLE.replace("005", "099"), r"name the area\(s\) 099"),
        (pd.DataFrame(PAIRS), "leading zeros"),
        ({area: own for area, own in LISTS.items() if area != "006"}, r"lack the area\(s\) 006"),
        (TABLE[["first"]], "two columns"),
        (TABLE.assign(second=TABLE["first"]), "No two areas"),
        (TABLE[:0], "No two areas"),
        (np.eye(7, dtype=int), "looks like a matrix"),
        ({"000": "001"}, "list of ids"),
        (7, "not a int"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(sae.InputError, match=message):
        read(source)


@pytest.mark.parametrize("text", ["", gal()[:-20], gal(head="6"), "seven\n"])
def test_a_damaged_gal_file_is_refused(text, tmp_path):
    (tmp_path / "a.gal").write_text(text)
    with pytest.raises(sae.InputError, match=r"GAL|empty"):
        read(tmp_path / "a.gal")


def test_mostly_islands_are_warned_of():
    with pytest.warns(sae.InputWarning, match="Most areas have no neighbour"):
        read(TABLE[:1])


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
@pytest.mark.parametrize("kind", ["hub", "random"])
def test_a_graph_too_wide_to_factorise_is_refused_before_any_block_is_made(spatial, kind, monkeypatch):
    monkeypatch.setattr("sae_jax.models.mixed.graphs._banded", None)
    random, areas = np.random.default_rng(0), np.arange(20_000)
    pairs = np.column_stack([np.tile(areas, 2), random.choice(1 if kind == "hub" else areas, 2 * len(areas))])
    data = pd.DataFrame({"y": random.normal(size=len(areas)), "v": 1.0})
    with pytest.raises(sae.InputError, match=r"too dense or too wide.*the limit is 700"):
        sae.FayHerriot("y ~ 1", data, variance="v", neighbours=pairs, spatial=spatial)
