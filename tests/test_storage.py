import csv
import dataclasses
import json
import os
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal._problem.layout import Layout
from jaxal._result import archive, csv_file

DATA = Path(__file__).parent / "data"
STORED = DATA / "result.npz"


class Pair(NamedTuple):
    second: Any
    first: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weight: Any
    bias: Any


@pytest.fixture
def result():
    return jaxal.load(STORED)


def reopened(result, folder):
    result.save(folder / "saved.npz")
    return jaxal.load(folder / "saved.npz")


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


def with_variables(result, x):
    layout = Layout.of(x, x)
    flat = layout.flatten(x, "x", float)
    return dataclasses.replace(
        result,
        x=layout.unflatten(flat),
        runs=result.runs._replace(x=layout.unflatten(np.tile(flat, (4, 1)))),
        _limits=result._limits._replace(lower=flat, upper=flat + 1),
        _labels=result._labels._replace(variables=layout.names),
    )


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_file_of_version_1_opens(result):
    height = 330 / (np.pi * 3.5**2)
    assert result.x == pytest.approx({"radius": 3.5, "height": height})
    assert result.fun == pytest.approx(2 * np.pi * 3.5 * (3.5 + height))
    assert result.multipliers.ineq == pytest.approx([2 / 3.5, 0], abs=1e-5)
    assert result.status is jaxal.Status.CONVERGED
    assert result.runs.seed.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(result.history.fun[:, -1], result.runs.fun)
    assert result.failures is None


def test_a_result_of_version_2_opens():
    result = jaxal.load(DATA / "result-2.npz")  # the least (a - 2)² - log b with a + b <= 2
    assert result.x == pytest.approx([2 - 0.5**0.5, 0.5**0.5])
    assert result.multipliers.ineq == pytest.approx([2**0.5])
    assert (result.failures.count, len(result.runs.fun)) == (446, 8)


def test_a_front_of_version_1_opens():
    front = jaxal.load(DATA / "front-1.npz")  # of the squared distances from (0, 0) and (1, 1)
    assert np.sqrt(front.fun["near"]) + np.sqrt(front.fun["far"]) == pytest.approx([2**0.5] * 5)
    assert front.tradeoff("near", per="far")[2] == pytest.approx(-1)


def test_the_csv_of_version_1_is_what_is_written(result, tmp_path):
    result.to_csv(tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_bytes() == (DATA / "result.csv").read_bytes()
    rows = rows_of(DATA / "result.csv")
    assert [float(row["height"]) for row in rows] == result.runs.x["height"].tolist()
    assert {(row["status"], row["format_version"]) for row in rows} == {("CONVERGED", "1")}


@pytest.mark.parametrize("history", [True, False])
def test_a_result_opens_whole(result, tmp_path, history):
    result = jax.device_put(result if history else dataclasses.replace(result, history=None))
    again = reopened(result, tmp_path)
    assert_same(again, result)
    assert str(again) == str(result)


def test_numpy_opens_it_without_pickle(result):
    with np.load(STORED, allow_pickle=False) as file:
        assert json.loads(file["header.json"])["version"] == 1
        np.testing.assert_array_equal(file["runs/fun"], result.runs.fun)


def test_float64_survives_with_x64_off(result, tmp_path):
    with jax.enable_x64(False):
        again, text = reopened(jaxal.load(STORED), tmp_path), str(jaxal.load(STORED))
    assert_same(again, result)
    assert text == str(result)


@pytest.mark.parametrize(
    "x",
    [
        0.5,
        np.arange(6.0).reshape(2, 3),
        {"b": [np.ones(2), (np.zeros(1), np.arange(3.0))], "a/../c": {2: 1.0, 10: 2.0}, "none": None},
        {(1, "a"): 1.0, (0, "b"): 2.0},
        OrderedDict(z=1.0, a=2.0),
    ],
)
def test_plain_containers_keep_their_structure(result, tmp_path, x):
    result = with_variables(result, x)
    assert_same(reopened(result, tmp_path), result)


def test_custom_nodes_become_ordered_dicts(result, tmp_path):
    result = with_variables(result, Layer(weight=Pair(second=1.0, first=2.0), bias=3.0))
    again = reopened(result, tmp_path)
    assert again.x == {"weight": {"second": 1, "first": 2}, "bias": 3}
    assert_same(jax.tree.unflatten(jax.tree.structure(result.x), jax.tree.leaves(again.x)), result.x)
    assert str(again) == str(result)


def test_a_batch_is_saved_and_tabulated(result, tmp_path):
    batch = jax.tree.map(
        lambda a, b: np.stack([a, b]), *(with_variables(result, np.eye(2) * k) for k in (1, 2))
    )
    assert_same(reopened(batch, tmp_path), batch)
    batch.to_csv(tmp_path / "runs.csv")
    found = [(row["instance"], row["seed"], row["x[1, 1]"]) for row in rows_of(tmp_path / "runs.csv")]
    assert found == [(str(i), str(seed), str(i + 1.0)) for i in range(2) for seed in range(1, 5)]


def test_a_traced_result_is_refused(result, tmp_path):
    with pytest.raises(TypeError, match="save needs values"):
        jax.eval_shape(lambda traced: traced.save(tmp_path / "saved.npz"), result)


def test_a_cut_off_file_is_named_as_such(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "cut.npz"
    for length in [0, 2, *range(4, len(whole), 499), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.npz is cut off"):
            jaxal.load(path)


def test_a_changed_byte_never_gives_other_values(result, tmp_path):
    whole, path, refusals = STORED.read_bytes(), tmp_path / "flipped.npz", []
    for position in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :])
        try:
            assert_same(jaxal.load(path), result)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("flipped.npz is" in message for message in refusals)


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "numpy.npz", a=np.ones(2))
    archive.write(tmp_path / "checkpoint", "checkpoint", 1, {}, {})
    archive.write(tmp_path / "newer", "result", 3, {}, {})
    archive.write(tmp_path / "hollow", "result", 1, {}, {})
    for path, message in [
        (DATA / "result.csv", "not a jaxal result"),
        (tmp_path / "numpy.npz", "not a jaxal result"),
        (tmp_path / "checkpoint", "a jaxal checkpoint, not a result"),
        (tmp_path / "newer", "version 3.*upgrade"),
        (tmp_path / "hollow", "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxal.load(path)


def huge(member):
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    member.write(bytes(8))


@pytest.mark.parametrize("write", [lambda member: np.save(member, np.array(1.0, object)), huge])
def test_a_pickled_array_or_one_that_claims_to_be_huge_is_not_opened(tmp_path, write):
    with zipfile.ZipFile(STORED) as source, zipfile.ZipFile(tmp_path / "pickled", "w") as target:
        for name in source.namelist():
            with target.open(name, "w") as member:
                if name == "fun.npy":
                    write(member)
                else:
                    member.write(source.read(name))
    with pytest.raises(ValueError, match="damaged"):
        jaxal.load(tmp_path / "pickled")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept"
    archive.write(path, "thing", 3, {"a": 1}, {"x": jnp.arange(2)})
    with pytest.raises(ValueError, match="Object arrays"):
        archive.write(path, "thing", 4, {}, {"x": np.array([None])})
    version, header, arrays = archive.read(path, "thing")
    assert (version, header, arrays["x"].tolist()) == (3, {"a": 1}, [0, 1])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_keeps_a_link_and_the_mode(result, tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "saved.npz").symlink_to(tmp_path / "real")
    reopened(result, tmp_path)
    assert jaxal.load(tmp_path / "real").fun == result.fun
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_missing_folder_is_named(result, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.saved\.npz"):
        reopened(result, tmp_path / "absent")


def test_names_stay_text_in_csv(result, tmp_path):
    names = {
        "=1+1": "'=1+1",
        "@a": "'@a",
        " -b": "' -b",
        'c,"d"\ne': 'c,"d"\ne',
        "größe": "größe",
        "fun": "x.fun",
    }
    with_variables(result, dict.fromkeys(names, -1.5)).to_csv(tmp_path / "runs.csv")
    row = rows_of(tmp_path / "runs.csv")[0]
    assert {row[column] for column in names.values()} == {"-1.5"}
    assert float(row["fun"]) == result.runs.fun[0]
    csv_file.write(tmp_path / "cells.csv", ["name"], [[np.str_("+cell")]])
    assert rows_of(tmp_path / "cells.csv")[0]["name"] == "'+cell"
