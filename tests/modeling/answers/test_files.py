"""Saved results: what they keep, and what `load` makes of files that it should not trust."""

import io
import json
import os
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from saved_model import NETWORK, RATES, rivers

import asynppg as ap
from asynppg.backend.network import network
from asynppg.modeling.answers.tables import TABLES

FIRST = Path(__file__).with_name("version-1.npz")
pytestmark = pytest.mark.filterwarnings("ignore:.*was stopped")


def test_a_file_of_version_1_opens_for_good():
    result = ap.load(FIRST)
    assert (result.status, result.method) == ("optimal", "restarted")
    assert result.value == pytest.approx(140, rel=1e-5)
    plants = result.agents["plant"]
    assert plants.members == ["=Ems", "Süd", 7]
    assert plants.cost == pytest.approx([80, 40, 20], rel=1e-5)
    assert plants.payment == pytest.approx([-160, -80, -40], rel=1e-5)
    assert list(result.to_frame("prices")["price"]) == pytest.approx([8, 16], rel=1e-5)
    assert network.have_same_options(result.network, ap.Network(**NETWORK, rates=RATES))
    problem = rivers()
    assert problem.solve(start=result, network=result.network) == pytest.approx(140, rel=1e-5)
    assert problem.result.slots < result.slots / 2


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {
            "method": "paper",
            "max_slots": 30,
            "network": ap.Network(2, clock=np.eye(2)[:, [0, 1] * 2]),
        },
        {"network": ap.Network(3, 1, rates=0.5, delay="random", seed=2**70)},
        {"infeasible": True},
    ],
    ids=["newton", "paper", "random", "infeasible"],
)
def test_a_loaded_result_says_what_the_original_does(options, tmp_path):
    problem = rivers()
    if "infeasible" in options:
        problem, options = ap.Problem(problem.agents, [problem.variables()[1] <= 1]), {}
    problem.solve(**options)
    result = problem.result
    loaded = ap.load(ap.load(result.save(tmp_path / "first")).save(str(tmp_path / "second")))
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]
    assert isinstance(loaded, ap.Result) and repr(loaded) == repr(result)
    assert (loaded.value, loaded.timings) == (result.value, result.timings)
    assert loaded.assumptions == result.assumptions and loaded.history is None
    assert network.have_same_options(loaded.network, result.network)
    for what in TABLES:
        pd.testing.assert_frame_equal(loaded.to_frame(what), result.to_frame(what))
    if result.conflict:
        assert loaded.conflict.agents == ("town",) and len(loaded.conflict.constraints) == 2
    with np.load(tmp_path / "second", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind in "biufU" for name in arrays)


def rewritten(tmp_path, edit=lambda header: None, save=np.savez, source=FIRST, **changes):
    """A copy of a file with an edited header and other arrays. None removes one."""
    with np.load(source) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    edit(header)
    arrays |= {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)} | changes
    save(tmp_path / "edited.npz", **{name: a for name, a in arrays.items() if a is not None})
    return tmp_path / "edited.npz"


def test_what_a_later_release_adds_is_harmless(tmp_path):
    def edit(header):
        header["result"] |= {"method": "gossip", "ticks": 5}
        header["agents"][0]["home"] = "elsewhere"

    more = {
        "learned/gossip/w": np.ones(3),
        "learned/restarted/memo": np.array("x"),
        "z": np.eye(2),
    }
    odd = {"learned/restarted/weight": None, "learned/restarted/row_stretch": np.ones(9)}
    loaded = ap.load(rewritten(tmp_path, edit, np.savez_compressed, **more, **odd))
    assert "gossip result" in repr(loaded)
    assert rivers().solve(start=loaded) == pytest.approx(140, rel=1e-5)


def test_a_network_option_of_a_later_release_draws_a_warning(tmp_path):
    def edit(header):
        header["network"] |= {"outages": {"town": [[3, 5], [8, 9]]}, "naps": {"town": 2}}

    with pytest.warns(UserWarning, match="options that this release lacks: naps. "):
        loaded = ap.load(rewritten(tmp_path, edit))
    assert loaded.network.outages["town"].tolist() == [[3, 5], [8, 9]]


@pytest.mark.parametrize("method", ["restarted", "newton"])
@pytest.mark.parametrize("spoil", [np.negative, np.zeros_like, lambda a: a * 1e9, np.flip])
def test_no_learned_entry_can_make_an_answer_wrong(method, spoil, tmp_path):
    def model():
        x, y = cp.Variable(3, nonneg=True), cp.Variable(3)
        near = ap.Agent("near", cost=cp.sum_squares(x - [3, -1, 2]), constraints=[cp.norm(x) <= 2])
        return ap.Problem([near, ap.Agent("far", cost=cp.sum(cp.exp(y)))], [x + y == 1])

    expected, problem = model().to_cvxpy().solve(solver="CLARABEL"), model()
    problem.solve(method=method)
    source = problem.result.save(tmp_path / "sound.npz")
    with np.load(source) as file:
        learned = {name: file[name] * 1.0 for name in file if name.startswith("learned/")}
    for name, entry in learned.items():
        start = ap.load(rewritten(tmp_path, source=source, **{name: spoil(entry)}))
        value = problem.solve(method=method, start=start, warm_start=False, max_slots=2000)
        assert problem.status != "optimal" or value == pytest.approx(expected, rel=1e-5), name


def with_member(tmp_path, content, kind=zipfile.ZIP_DEFLATED):
    path = rewritten(tmp_path, values=None)
    with zipfile.ZipFile(path, "a", kind) as archive:
        archive.writestr("values.npy", content)
    return path


def npy_header(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def written(tmp_path, content):
    (tmp_path / "given").write_bytes(content)
    return tmp_path / "given"


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was run",)


BAD_FILES = {
    "empty": (lambda at: written(at, b""), "truncated"),
    "half": (lambda at: written(at, FIRST.read_bytes()[:3000]), "truncated"),
    "all but a byte": (lambda at: written(at, FIRST.read_bytes()[:-1]), "truncated"),
    "text": (lambda at: written(at, b"agent,cost\n"), "not an asynppg result"),
    "a pickle": (lambda at: written(at, pickle.dumps(Trap())), "not an asynppg result"),
    "other arrays": (lambda at: rewritten(at, format=None), "not an asynppg result"),
    "another format": (lambda at: rewritten(at, format=np.array("csr")), "not an asynppg result"),
    "a folder": (lambda at: at, "not a file"),
    "newer": (lambda at: rewritten(at, version=np.array(2), header=None), "version 2.*Upgrade"),
    "objects": (lambda at: rewritten(at, values=np.array([Trap()])), "pickled objects"),
    "a bomb": (lambda at: with_member(at, npy_header((2**22,)) + bytes(2**25)), "oversized"),
    "bzip2": (lambda at: with_member(at, b"", zipfile.ZIP_BZIP2), "compression"),
    "a false shape": (lambda at: with_member(at, npy_header((10**12,))), "claims a size"),
    "no costs": (lambda at: rewritten(at, cost=None), "lacks 'cost'"),
    "deep": (lambda at: rewritten(at, header=np.frombuffer(b"[" * 10**5, np.uint8)), "damaged"),
    "false members": (
        lambda at: rewritten(at, lambda h: h["agents"][1].update(members=10**12)),
        "damaged",
    ),
    "a false variable": (
        lambda at: rewritten(at, lambda h: h["variables"][0].update(shape=[3, 10**12])),
        "values has the shape",
    ),
    "a false network": (
        lambda at: rewritten(at, lambda h: h["network"].update(slot_width=0)),
        "slot_width must be",
    ),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_is_refused_with_its_cause_and_in_little_memory(name, tmp_path):
    make, cause = BAD_FILES[name]
    path = make(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(ap.ModelError, match=f"Cannot load .*{cause}"):
            ap.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_changed_byte_is_noticed_or_changes_nothing(tmp_path):
    content, rng, refused = FIRST.read_bytes(), np.random.default_rng(0), 0
    expected = repr(ap.load(FIRST))
    for place in rng.integers(len(content), size=300):
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        try:
            assert repr(ap.load(written(tmp_path, changed))) == expected
        except ap.ModelError:
            refused += 1
    assert refused > 150


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = ap.load(FIRST), written(tmp_path, b"old")

    def fail(*arguments):
        raise OSError("the disk is full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk is full"):
        result.save(path)
    assert os.listdir(tmp_path) == ["given"] and path.read_bytes() == b"old"
    for bad in (tmp_path, tmp_path / "missing" / "a.npz", 3):
        with pytest.raises(ap.ModelError, match="file"):
            result.save(bad)
