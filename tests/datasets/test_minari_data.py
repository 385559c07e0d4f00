import logging
import sys

import minari
import numpy as np
import pytest
from gymnasium import spaces

from softq_torch import UserError
from softq_torch.datasets.sources import read_episodes

pytestmark = pytest.mark.filterwarnings("ignore")
FRAMES = np.random.default_rng(0).integers(256, size=(2, 32, 32, 3), dtype=np.uint8)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episode = minari.data_collector.EpisodeBuffer(
        observations=list(FRAMES),
        actions=[0],
        rewards=[1],
        terminations=[True],
        truncations=[False],
    )
    return lambda **options: minari.create_dataset_from_buffers(
        "frames-v0",
        [episode],
        observation_space=spaces.Box(0, 255, FRAMES.shape[1:], np.uint8),
        action_space=spaces.Discrete(2),
        **options,
    )


@pytest.mark.parametrize("jpeg", [True, False])
def test_images_get_a_warning_exactly_when_they_are_lossy(store, caplog, monkeypatch, jpeg):
    monkeypatch.setattr(logging.getLogger("softq_torch"), "propagate", True)
    store(jpeg_encoding=jpeg)
    exact = np.array_equal(read_episodes("frames-v0", None).observations["obs"], FRAMES)
    assert ("JPEG" in caplog.text, exact) == (jpeg, not jpeg)


def test_the_arrow_format_names_a_missing_pyarrow(store, monkeypatch):
    store(data_format="arrow")
    monkeypatch.delitem(sys.modules, "minari.dataset._storages.arrow_storage")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match=r"needs the package pyarrow.*\[parquet\]"):
        read_episodes("frames-v0", None)
