"""Hydra reads and merges the shipped config files once in a test process, and not for each run.

That was half of a brief run's time. Overrides are still applied and checked each time, and a
config that involves any other folder is composed afresh, as is every one in a subprocess.
"""

import pickle

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository

from softq_torch.config.files import FileConfigSource
from softq_torch.config.keys import CONF_DIR

_copies = {}


def _kept(repository, key, make):
    sources = repository.get_sources()
    files = [(type(source), source.path) for source in sources if source.scheme() == "file"]
    return _copy(key, make) if files == [(FileConfigSource, str(CONF_DIR))] else make()


def _copy(key, make):
    if key not in _copies:
        _copies[key] = pickle.dumps(make())
    return pickle.loads(_copies[key])


def install():
    load, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list
    map_choices = defaults_list._create_interpolation_map

    def loaded(self, config_path):
        return _kept(self, config_path, lambda: load(self, config_path))

    def merged(self, defaults, repo):
        return _kept(repo, repr(defaults), lambda: merge(self, defaults, repo))

    def mapped(overrides, *rest):
        return _copy(repr((overrides.known_choices, rest)), lambda: map_choices(overrides, *rest))

    defaults_list._create_interpolation_map = mapped
    ConfigRepository.load_config = loaded
    ConfigLoaderImpl._compose_config_from_defaults_list = merged
