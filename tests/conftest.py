import gc
import itertools

import pytest
import torch
from hypothesis import settings

import softq_torch
from tests import hydra_cache
from tests.helpers import brief

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# Composing configs and tracing make many small objects, and each full collection walks PyTorch's.
gc.freeze()
gc.set_threshold(50_000)
hydra_cache.install()


@pytest.fixture
def train(tmp_path):
    """Train briefly in this process, in a new folder each time. Later overrides win."""
    numbers = itertools.count()

    def train(*overrides, callback=None, env=None):
        folder = f"hydra.run.dir={tmp_path / f'run{next(numbers)}'}"
        return softq_torch.fit(env, brief(folder, *overrides), callback)

    return train
