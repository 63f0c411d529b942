"""Programs kept between runs are never stale, and a cache in any state only costs time."""

import os
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest

from qkdjax.core import compiled, kept_programs
from qkdjax.core.private_folder import own_subfolder
from qkdjax.core.store import Store
from qkdjax.model import supply
from qkdjax.model.curves.exponential import Exponential

LOSSES = np.array([0.0, 10.0], np.float32)
unix_only = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Gives a curve's rate as a new process would, and lists what is traced and what is compiled."""
    work, rate, compile_it = [], Exponential.rate, jax.stages.Lowered.compile
    monkeypatch.setattr(Exponential, "rate", lambda *given: work.append("traced") or rate(*given))
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda it: work.append("compiled") or compile_it(it))
    (package := tmp_path / "package").mkdir()
    (package / "module.py").write_text("one = 1")
    monkeypatch.setattr(kept_programs, "_PACKAGE", package)

    def start(folder="programs"):
        work.clear()
        compiled.keep_in(None)
        compiled.keep_in(tmp_path / folder)
        return compiled.jit(supply._curve_rate.__wrapped__), work

    yield start
    compiled.keep_in(None)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_programs_are_unloaded_before_the_mappings_run_out(new_run, monkeypatch):
    cleared, (curve_rate, work) = [], new_run()
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    first = curve_rate(Exponential(), LOSSES)
    for mappings, kept in ((0, 1), (2**40, 0)):
        monkeypatch.setattr(compiled, "_mappings", lambda count=mappings: count)
        compiled.make_room()
        assert (len(compiled._programs._found), len(cleared)) == (kept, 1 - kept)
    np.testing.assert_array_equal(curve_rate(Exponential(), LOSSES), first)
    assert work == ["traced", "compiled"]  # it came back from the disk


def test_a_second_run_neither_traces_nor_compiles(new_run):
    curve_rate, work = new_run()
    first = curve_rate(Exponential(r0_bps=1e3), LOSSES)
    assert work == ["traced", "compiled"] and first[0] == 1e3
    curve_rate, work = new_run()
    np.testing.assert_allclose(curve_rate(Exponential(r0_bps=2e3), LOSSES), 2 * first, rtol=1e-6)
    assert work == []
    assert curve_rate(Exponential(), LOSSES[:1]).shape == (1,)
    with jax.enable_x64(True):
        assert curve_rate(Exponential(), LOSSES.astype(float)).dtype == np.float64
    assert work.count("traced") == 2
    assert jax.grad(lambda r0: curve_rate(Exponential(r0_bps=r0), LOSSES)[0])(5.0) == 1


def test_an_edit_is_traced_again_and_compiled_if_it_matters(new_run, tmp_path, monkeypatch):
    first = new_run()[0](Exponential(), LOSSES)
    (tmp_path / "package/module.py").write_text("one = 1.0")
    for expected in (["traced"], []):
        curve_rate, work = new_run()
        np.testing.assert_array_equal(curve_rate(Exponential(), LOSSES), first)
        assert work == expected
    (tmp_path / "package/module.py").write_text("one = 2")
    monkeypatch.setattr(Exponential, "rate", lambda _, loss_db: loss_db + 1)
    assert new_run()[0](Exponential(), LOSSES).tolist() == [1, 11]


def test_a_users_curve_is_never_kept(new_run, tmp_path, monkeypatch):
    for offset in (1, 2):
        members = {"rate": lambda _, loss_db, offset=offset: loss_db + offset, "__module__": __name__}
        monkeypatch.setitem(globals(), "Mine", mine := type("Mine", (Exponential,), members))
        assert new_run()[0](mine(), LOSSES)[0] == offset
    assert not (tmp_path / "programs").exists()


@pytest.mark.parametrize("left", [0, 40])
def test_a_damaged_program_is_replaced(new_run, tmp_path, left):
    first = new_run()[0](Exponential(), LOSSES)
    os.truncate(max(own_subfolder(tmp_path / "programs").iterdir(), key=os.path.getsize), left)
    for expected in (["traced", "compiled"], []):
        curve_rate, work = new_run()
        np.testing.assert_array_equal(curve_rate(Exponential(), LOSSES), first)
        assert work == expected


def test_a_folder_that_cannot_be_written_only_costs_time(new_run):
    assert new_run("package/module.py/programs")[0](Exponential(r0_bps=1e3), LOSSES)[0] == 1e3


def test_a_full_store_drops_what_was_used_longest_ago(tmp_path):
    store, content = Store(tmp_path, most_bytes=2500), np.random.default_rng(0).bytes(1000)
    for second, name in enumerate("ab"):
        store.write(name, content)
        os.utime(own_subfolder(tmp_path) / name, (second, second))
    assert store.read("a") == content
    store.write("c", content)
    assert sorted(os.listdir(own_subfolder(tmp_path))) == ["a", "c"]


@pytest.mark.parametrize(
    "name",
    [
        "jax._src.config.persistent_cache_min_compile_time_secs",
        "jax.experimental.serialize_executable.serialize",
        "jaxlib.xla_client.get_topology_for_devices",
    ],
)
def test_a_rename_within_jax_leaves_plain_jit(new_run, tmp_path, monkeypatch, name):
    with monkeypatch.context() as renamed:
        renamed.delattr(name)
        imported_anew = runpy.run_path(kept_programs.__file__)
    monkeypatch.setattr(kept_programs, "IS_SUPPORTED", imported_anew["IS_SUPPORTED"])
    assert new_run()[0](Exponential(r0_bps=1e3), LOSSES)[0] == 1e3
    assert not (tmp_path / "programs").exists()


@unix_only
def test_programs_are_private_whatever_the_umask(new_run, tmp_path):
    usual = os.umask(0o002)
    try:
        new_run("cache/programs")[0](Exponential(), LOSSES)
    finally:
        os.umask(usual)
    folder = tmp_path / "cache/programs"
    modes = [path.stat().st_mode & 0o777 for path in (folder, *folder.rglob("*"))]
    assert sorted(modes) == [0o600, 0o600, 0o700, 0o700]
    curve_rate, work = new_run("cache/programs")
    curve_rate(Exponential(), LOSSES)
    assert work == []  # although the group can write to a parent


@unix_only
@pytest.mark.parametrize("cause", ["other users can write to it", "another user owns it"])
def test_a_folder_open_to_others_is_skipped_with_one_note(new_run, tmp_path, monkeypatch, capsys, cause):
    first = new_run()[0](Exponential(), LOSSES)
    folder = own_subfolder(tmp_path / "programs")
    if "owns" in cause:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        folder = folder.rename(own_subfolder(tmp_path / "programs"))
    else:
        folder.chmod(0o770)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    curve_rate, work = new_run()
    np.testing.assert_array_equal(curve_rate(Exponential(), LOSSES), first)
    assert work == ["traced", "compiled"]
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
    (note,) = capsys.readouterr().err.splitlines()
    assert f"{folder} is not used, because {cause}." in note


@unix_only
def test_the_owner_of_a_group_writable_folder_gets_a_new_cache(tmp_path, capsys):
    store = Store(tmp_path)
    store.write("a", b"old")
    (own_subfolder(tmp_path) / "a").rename(tmp_path / "a")
    own_subfolder(tmp_path).rmdir()
    tmp_path.chmod(0o775)
    with pytest.raises(KeyError):
        store.read("a")
    store.write("a", b"new")
    assert store.read("a") == b"new" and capsys.readouterr().err == ""


@unix_only
def test_an_entry_open_to_others_is_replaced_and_a_link_is_not_followed(tmp_path):
    store = Store(tmp_path)
    store.write("a", b"old")
    (own_subfolder(tmp_path) / "a").chmod(0o664)
    with pytest.raises(KeyError):
        store.read("a")
    store.write("a", b"new")
    assert store.read("a") == b"new"
    elsewhere = own_subfolder(tmp_path).rename(tmp_path / "elsewhere")
    own_subfolder(tmp_path).symlink_to(elsewhere)
    with pytest.raises(KeyError):
        store.read("a")
    store.write("b", b"new")
    assert os.listdir(elsewhere) == ["a"]


def test_a_store_works_without_owners_as_on_windows(tmp_path, monkeypatch):
    for name in ("geteuid", "O_DIRECTORY", "O_NOFOLLOW"):
        monkeypatch.delattr(os, name, raising=False)
    store = Store(tmp_path)
    store.write("a", b"content")
    assert store.read("a") == b"content" and os.listdir(tmp_path / "private") == ["a"]


HEALING = """
import os, pathlib, jax
from qkdjax.cli import machine

machine.configure()
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("/cache_hits")))

def hit():
    hits.clear()
    jax.clear_caches()
    assert jax.jit(abs)(-2.0).item() == 2
    return any(hits)

hit()
for left in (0, 40):
    os.truncate(next(pathlib.Path().glob("jit_abs-*")), left)
    print(hit(), hit())
"""


def test_an_empty_or_cut_entry_of_jax_is_written_again(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", HEALING]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("False True\n" * 2, "")
