"""Blocks on an accelerator, which is stood in for by an object that describes one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.models import devices
from nmix_jax.models.model import Plan


def pretend(monkeypatch, memory):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: memory and {"bytes_limit": memory})
    monkeypatch.setattr(devices, "devices", lambda: [device])


@pytest.mark.parametrize(("memory", "scale"), [(10**8, 1), (12 * 2**30, 32), (80 * 2**30, 64), (None, 16)])
def test_blocks_grow_with_the_memory(monkeypatch, memory, scale):
    assert devices.block_scale() == 1
    pretend(monkeypatch, memory)
    assert devices.block_scale() == scale


@pytest.mark.parametrize(
    ("model", "shape"),
    [(nm.Closed(), (40_000, 4)), (nm.Open(), (4_000, 5, 2)), (nm.TemporaryEmigration(), (4_000, 3, 2))],
    ids=["closed", "open", "emigration"],
)
def test_an_accelerator_gets_the_same_sites_in_far_fewer_blocks(monkeypatch, model, shape):
    design = model.design(nm.Survey.from_arrays(np.random.default_rng(0).poisson(1.0, shape)))
    plan = Plan({name: np.zeros(len(predictor.offset)) for name, predictor in design.predictors.items()})
    on_cpu = model.blocks(design, plan)
    pretend(monkeypatch, 16 * 2**30)
    blocks = model.blocks(design, plan)
    assert len(blocks) <= min(2, len(on_cpu) / 8)
    assert sorted(np.concatenate([block.sites[block.real] for block in blocks])) == list(range(shape[0]))


def test_threads_take_the_callers_settings():
    device = jax.devices()[0]
    with jax.enable_x64(True), jax.default_device(device), devices.threads(2) as each:
        found = list(each(lambda i: (i, jax.numpy.zeros(1).dtype, jax.default_device.value), range(3)))
    assert found == [(i, np.float64, device) for i in range(3)]
