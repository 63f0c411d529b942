import csv
import dataclasses
import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qkdjax.core.config import entries, update
from qkdjax.core.errors import InputError
from qkdjax.core.precision import quick_compile
from qkdjax.model.curves import BB84, CURVES, CV, DV, GG02, Exponential, Tabulated

HERE = Path(__file__).parent
VENDOR = "Loss (dB),Key rate (kbit/s)\n5,1000\n10,300\n20,30\n25,6\n30,0\n"
LOSSES = np.concatenate([np.linspace(0, 60, 241), [99, 100, 101, 400, 5000, 1e6]])
# Compiling is nearly all the time that these tests take.
quick_jit = functools.partial(jax.jit, compiler_options=quick_compile())


@quick_jit
def rate(curve, loss):
    return curve.rate(loss)


@quick_jit
def rates(curves, loss):
    return jax.vmap(lambda curve, each: curve.rate(each))(curves, loss)


@quick_jit
def both_gradients(curve, loss):
    reverse = jax.grad(lambda curve, loss: curve.rate(loss).sum(), (0, 1))(curve, loss)
    ones = jax.tree.map(jnp.ones_like, (curve, loss))
    return reverse, jax.jvp(lambda curve, loss: curve.rate(loss), (curve, loss), ones)


def tabulated(folder, text=VENDOR):
    (folder / "vendor.csv").write_text(text)
    return update(Tabulated(), {"file": folder / "vendor.csv"}, "qkd")


@pytest.fixture(params=[*CURVES, "heterodyne"])
def curve(request, tmp_path):
    if request.param == "heterodyne":
        return GG02(detection="heterodyne")
    return tabulated(tmp_path) if request.param == "table" else CURVES[request.param]()


@pytest.mark.parametrize(
    ("file", "start", "answer"),
    [
        ("bb84", BB84(), "rate_vacuum_weak"),
        ("gg02", GG02(), "rate_qosst"),
        ("gg02", GG02(detection="heterodyne"), "rate_qosst"),
    ],
)
@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-6), (False, 5e-5)])
def test_protocols_match_other_programs(file, start, answer, x64, rtol):
    rows = csv.DictReader((HERE / "data" / f"{file}.csv").read_text().splitlines())
    rows = [row for row in rows if row.get("detection") == getattr(start, "detection", None)]
    names = [name for name, _, declared in entries(start) if declared.leaf and name != "clock_hz"]
    with jax.enable_x64(x64):
        column = {name: jnp.array([float(row[name]) for row in rows]) for name in [*names, "loss_db"]}
        loss = column.pop("loss_db")
        found = rates(dataclasses.replace(start, clock_hz=jnp.ones(len(rows)), **column), loss)
    assert len(rows) >= 8
    np.testing.assert_allclose(found, [float(row[answer]) for row in rows], rtol=rtol)


def test_rate_never_rises_and_float32_is_accurate(curve):
    single = np.asarray(rate(curve, jnp.asarray(LOSSES)))
    with jax.enable_x64(True):
        double = np.asarray(rate(curve, jnp.asarray(LOSSES)))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert single[0] > 1e5 and (single[-2:] == 0).all()
    assert (np.diff(single) <= 0).all() and (np.diff(double) <= 0).all()
    np.testing.assert_allclose(single, double, rtol=5e-4, atol=1e-30)


def test_gradients_are_finite_and_match_differences(curve):
    found = both_gradients(curve, jnp.asarray(LOSSES))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    with jax.enable_x64(True):
        up, down = (np.asarray(rate(curve, jnp.asarray(LOSSES + step))) for step in (1e-6, -1e-6))
    smooth = np.isin(LOSSES, [2, 7.25, 10, 18, 25, 27.5, 5000])
    np.testing.assert_allclose(np.asarray(found[0][1])[smooth], ((up - down) / 2e-6)[smooth], rtol=1e-3)


@pytest.mark.parametrize(
    "curve",
    [
        BB84(y0=0.0, e_mis=0.0, eta_bob=1e-3),
        BB84(y0=0.1, e_mis=0.5, mu=10.0, nu=9.0),
        GG02(xi_input_snu=0.0, eta=1.0, v_el_snu=0.0, beta=1.0),
        GG02(detection="heterodyne", xi_input_snu=0.0, eta=1.0, v_el_snu=0.0, beta=1.0),
        GG02(va_snu=1000.0, xi_input_snu=10.0, eta=0.001, v_el_snu=100.0),
        DV(knee_db=0.01, eta=0.0),
    ],
)
def test_gradients_are_finite_at_the_ends_of_the_ranges(curve):
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(both_gradients(curve, jnp.asarray(LOSSES))))


@pytest.mark.parametrize(
    ("curve", "cutoff_db"), [(BB84(), 140.6 * 0.21), (DV(), 29.35), (GG02(xi_input_snu=0.1), None)]
)
def test_no_key_past_the_cutoff(curve, cutoff_db):
    loss = np.concatenate([np.arange(0, 120, 0.01), np.arange(120, 5000, 10)])
    alive = np.asarray(rate(curve, jnp.asarray(loss))) > 0
    end = alive.argmin()
    assert end > 0 and not alive[end:].any()
    assert cutoff_db is None or loss[end] == pytest.approx(cutoff_db, abs=0.025)


def test_defaults_are_the_fit():
    script = runpy.run_path(str(HERE.parent / "scripts" / "fit_curves.py"))
    for curve, fit in ((DV(), script["fit_dv"]()), (CV(), script["fit_cv"]())):
        assert {name: getattr(curve, name) for name in fit.parameters} == pytest.approx(fit.parameters, 5e-4)


def test_dv_follows_the_cliff():
    found = rate(DV(), jnp.array([0, 10, 20, 27, 29, 30.0]))
    assert found[0] == pytest.approx(DV().r0_bps)
    np.testing.assert_allclose(found[1:3], [307438, 32002], rtol=0.01)
    np.testing.assert_allclose(found[3:], [3132, 363, 0], rtol=0.26)


def test_exponential():
    np.testing.assert_allclose(Exponential(r0_bps=1e6, eta=0.1).rate(jnp.array([0, 20.0])), [1e6, 1e4], 1e-6)


def test_names_and_checks():
    configs = (HERE.parent / "conf" / "qkd").glob("*.yaml")
    assert {path.stem for path in configs} == set(CURVES)
    with pytest.raises(InputError, match=r"qkd\.nu: .* below qkd\.mu"):
        update(BB84(), {"nu": 0.48}, "qkd")
    with pytest.raises(InputError, match=r"qkd\.file: "):
        update(Tabulated(), {}, "qkd")


def test_table_passes_through_its_rows_and_is_flat_before_them(tmp_path):
    curve = tabulated(tmp_path)
    loss = jnp.array([0, 5, 10, 20, 25, 30, 31.0])
    np.testing.assert_allclose(rate(curve, loss), [1e6, 1e6, 3e5, 3e4, 6e3, 0, 0], rtol=1e-5)
    assert rate(update(curve, {"scale": 2}), loss)[2] == pytest.approx(6e5, 1e-5)
    assert "below 5 dB" in curve.notes[0]


def test_table_is_read_once(tmp_path):
    curve = tabulated(tmp_path)
    (tmp_path / "vendor.csv").unlink()
    assert jax.tree.structure(update(curve, {"scale": 2}, "qkd")) == jax.tree.structure(curve)


def test_table_is_sorted_averaged_levelled_and_ended(tmp_path):
    curve = tabulated(tmp_path, "loss_db,rate_bps\n20,110\n0,900\n0,1100\n10,90\n")
    np.testing.assert_allclose(rate(curve, jnp.array([0, 10, 20, 20.5, 21])), [1000, 100, 100, 75, 0], 1e-5)
    for phrase in ("averaged the rows at 0 dB", "end at 21 dB", "rows at 10, 20 dB"):
        assert phrase in " ".join(curve.notes)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,100\n10,1000\n", r"row 3: the rate rises from 100 bit/s at 0 dB \(row 2\)"),
        ("0,100\n10,0\n20,5\n", "row 4: the rate rises from 0"),
        ("0,100\n10,0\n", "two losses or more"),
        ("-3,100\n10,5\n", "row 2: the loss is -3 dB"),
    ],
)
def test_bad_tables(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        tabulated(tmp_path, "loss_db,rate_bps\n" + rows)
