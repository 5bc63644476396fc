"""However a batch is cut up, each trial gets the same answer."""

import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa.runtime import threads
from jaxdoa.runtime.batching import host, programs
from jaxdoa.runtime.settings import current_settings
from tests import reference

ARRAY = jaxdoa.ula(8)
BATCH = reference.example1(10, trials=7001).astype("complex64")


def test_a_new_batch_size_or_sector_compiles_nothing(compilations):
    for batch in (BATCH[0], BATCH[:5000]):
        jaxdoa.estimate(batch, ARRAY, 2)
    compilations.clear()
    sizes = 1, 2, 3, 10, 37, 100, 999, None
    for batch in (*(BATCH[:size] for size in sizes), BATCH[:60].reshape(6, 10, 8, 8)):
        for given in (batch, jax.device_put(batch)):
            result = jaxdoa.estimate(given, ARRAY, 2, sector=(-len(batch) % 40 - 50, 31))
            assert np.all(np.asarray(result.ok)) and result.angles.shape == (*batch.shape[:-2], 2)
    assert not compilations


@pytest.mark.parametrize("size", [1, 3, 5, 37, 100, 333, 528, 529])
def test_every_way_of_cutting_a_batch_gives_each_trial_its_own_answer(size):
    whole, part = (jax.device_get(jaxdoa.estimate(x, ARRAY, 2)) for x in (BATCH, BATCH[-size:]))
    np.testing.assert_allclose(part.angles, whole.angles[-size:], atol=1e-3)
    np.testing.assert_allclose(part.noise, whole.noise[-size:], atol=1e-3)


def test_the_subspace_methods_share_one_eigensolver_and_the_baselines_one_loop(monkeypatch):
    wanted, find = set(), programs.program

    def noted(settings, function, static, *rest):
        wanted.add((static[0].function.__name__, found := find(settings, function, static, *rest)))
        return found

    monkeypatch.setattr(programs, "program", noted)
    monkeypatch.setattr(host, "programs_for", programs.ChunkPrograms)
    for method in ("music", "phase1", "phase2", "phase3", "imlse", "ilsse"):
        jaxdoa.estimate(BATCH[:1000], ARRAY, 2, method)
    jaxdoa.masked_subspace(BATCH[:50], 2)
    names = [name for name, _ in wanted]
    assert [names.count(name) for name in ("_signal_subspace", "_settle", "_locate")] == [1, 1, 1]


def test_results_are_whole_even_if_jax_copies_their_memory(monkeypatch):
    expected, put = np.asarray(jaxdoa.estimate(BATCH, ARRAY, 2).angles), jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda x, *_, **__: put(jax.tree.map(np.copy, x)))
    np.testing.assert_array_equal(jaxdoa.estimate(BATCH, ARRAY, 2).angles, expected)


def test_an_error_in_any_thread_reaches_the_caller():
    for failing in (0, 1, 7):
        with pytest.raises(ZeroDivisionError):
            threads.in_threads(lambda x, y=failing: 1 / (x - y), range(8), current_settings())


def test_neither_threads_nor_neighbours_change_a_bit(monkeypatch):
    together = jax.device_get(jaxdoa.estimate(BATCH, ARRAY, 2))
    monkeypatch.setattr(threads, "num_threads", lambda: 1)
    order = np.random.default_rng(0).permutation(len(BATCH))[:5000]
    shuffled = jax.device_get(jaxdoa.estimate(BATCH[order], ARRAY, 2))
    np.testing.assert_array_equal(shuffled.angles, together.angles[order])
    np.testing.assert_array_equal(shuffled.noise, together.noise[order])


def test_a_shared_gradient_counts_each_trial_once():
    def spectrum(positions, subspace):
        return jaxdoa.music_spectrum(subspace, ARRAY.moved(positions), [40.0]).sum()

    one = jaxdoa.estimate(BATCH[0], ARRAY, 2).subspace
    many = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (1001, *leaf.shape)), one)
    expected = 1001 * np.asarray(jax.grad(spectrum)(ARRAY.positions, one))
    for gradient in (jax.grad(spectrum), jax.jit(jax.grad(spectrum))):
        assert gradient(ARRAY.positions, many) == pytest.approx(expected, rel=2e-4, abs=1e-2)


def test_an_empty_batch_gives_empty_results():
    result = jaxdoa.estimate(BATCH[:0], ARRAY, 2)
    assert result.angles.shape == (0, 2) and result.ok.shape == (0,)


def test_it_runs_where_jit_is_disabled():
    with jax.disable_jit():
        for batch in (BATCH[0], BATCH):
            assert reference.rmse(jaxdoa.estimate(batch, ARRAY, 2).angles) < 0.3


def test_the_platforms_eigh_on_every_core_at_once_ends():
    """Where a batched LAPACK call blocks one of XLA's threads, two at once could wait for ever."""
    for _ in range(20):
        result = jaxdoa.estimate(BATCH[:2000], ARRAY, 2, "music", eigensolver="platform")
    assert np.asarray(result.ok).mean() > 0.5
