import pytest
import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry

from softq_torch import UserError
from softq_torch.config.job import compose_job

TEXT = "# @package _global_\n# café\ngamma: 0.9\nlearner:\n  lr: 1e-3\nenv:\n  kwargs:\n    a: 1\n"


@pytest.fixture
def composed(tmp_path):
    def composed(content, *overrides, name="mine.yaml"):
        (tmp_path / "experiment").mkdir()
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "experiment" / name).write_bytes(data)
        return compose_job(["experiment=mine", *overrides], str(tmp_path)).config()

    return composed


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("  ", "\t").encode(),
        TEXT.replace("\n", "\t\n").encode(),
        TEXT.partition("\n")[2].encode(),
    ],
    ids=["plain", "bom", "utf16", "utf16be", "crlf", "cr", "tabs", "trailing_tabs", "no_header"],
)
def test_an_experiment_file_works_as_people_save_it(composed, content):
    config = composed(content)
    assert (config.gamma, config.learner["lr"], config.env.kwargs) == (0.9, 0.001, {"a": 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "line 2: this is not utf-8"),
        (TEXT.replace("é", "e").encode("utf-16-le"), "no byte-order mark"),
        (TEXT.replace("    a", "\ta").encode(), "line 8: YAML takes no tab"),
        (TEXT.replace("  lr", "\xa0\xa0lr").encode(), "line 5: indent with plain spaces"),
        (TEXT.replace("0.9", "0,9").encode(), "gamma=0,9"),
        (TEXT.replace("lr:", "rl:").encode(), "learner.rl"),
        ((TEXT + "gamma: 0.5\n").encode(), "line 9: found duplicate key gamma"),
        (b"gamma=0.9", "key: value"),
        (b"", "key: value"),
        (TEXT + "learner.lr: 0.1\n", "line 9: found duplicate key learner.lr"),
        ("env.kwargs: {1: a, 01: b}", "duplicate key env.kwargs.1"),
        ("total_steps: 1:30", "total_steps=1:30: it must be a valid integer"),
        ("target: retrase", "target=retrase is not an option"),
        ("defaults: [target: n_step]\ntarget: retrace", "both target=n_step and target=retrace"),
        ("learning_rate: 0.1", "no such key. Did you mean learner.lr"),
        ("env: Acrobot-v1", "Did you mean env.id"),
        ("env: null", "env=null"),
        (TEXT.replace("gamma: ", "gamma:\xa0").encode(), "no-break space"),
    ],
)
def test_a_file_that_is_unclear_gets_its_cause(composed, content, message):
    with pytest.raises(UserError, match=message):
        composed(content)


def test_dotted_keys_join_nested_ones_but_the_users_own_names_stay_whole(composed):
    config = composed(
        "learner.lr: 0.5\nlearner:\n  batch_size: 3\nenv.kwargs.a.b: 1\n"
        "env:\n  kwargs: {c.d: 2}\n  kwargs.e: 3\neval:\n  # episodes: 5\n"
    )
    assert (config.learner["lr"], config.learner["batch_size"]) == (0.5, 3)
    assert config.env.kwargs == {"a": {"b": 1}, "c.d": 2, "e": 3}


def test_a_sweeps_dotted_keys_stay_whole(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("hydra.sweeper.params:\n  learner.lr: 1,2")
    settings = yaml.safe_load(compose_job(["experiment=mine"], str(tmp_path)).hydra_yaml)
    assert settings["hydra"]["sweeper"]["params"] == {"learner.lr": "1,2"}


@pytest.mark.parametrize(
    "choice",
    [
        "target: retrace",
        "defaults: [target: retrace]",
        "defaults: [override /target: retrace, _self_]",
        "experiment: minatar",
    ],
)
def test_a_yml_file_chooses_an_option_and_sets_its_keys(composed, choice):
    config = composed(f"{choice}\ntarget.lam: 0.5", name="mine.yml")
    assert config.target == {"_target_": "softq_torch.losses.retrace", "lam": 0.5}
    assert config.choices["target"] == "retrace"


def test_a_file_may_replace_the_options_that_its_preset_tunes(composed):
    config = composed("experiment: minatar\ntarget: one_step\nbehavior: boltzmann")
    assert config.target == {"_target_": "softq_torch.losses.one_step"}
    assert config.behavior == {"_target_": "softq_torch.policies.Boltzmann"}


def test_a_files_own_key_must_still_suit_its_option(composed):
    with pytest.raises(UserError, match=r"target\.lam=0\.123"):
        composed("experiment: minatar\ntarget: one_step\ntarget.lam: 0.123")


def test_a_suffix_in_capitals_and_a_quoted_number_work(composed):
    assert composed('learner.lr: "0.5"', name="mine.YAML").learner["lr"] == 0.5


def test_the_command_line_overrules_a_files_choice(composed):
    config = composed("target: retrace\ntarget.lam: 0.5", "target=one_step")
    assert config.target == {"_target_": "softq_torch.losses.one_step"}


def test_values_mean_what_they_seem_to(composed):
    config = composed(
        "seed: 010\ndataset: None\ncompile: off\ndataset_format.columns: {done: no}\n"
        "env.kwargs: {a: 08, b: 1:30, c: -.5, d: '010', e: 0x10, f: 1_000, g: !!str 08, on: 1,\n"
        "  h: &h {x: 1, y: 2}, i: {<<: *h, y: 3}, j: 2024-01-02}"
    )
    assert (config.seed, config.dataset, config.compile) == (10, None, False)
    assert config.dataset_format.columns == {"done": "no"}
    numbers = {"a": 8, "c": -0.5, "e": 16, "f": 1000, "on": 1}
    texts = {"b": "1:30", "d": "010", "g": "08", "j": "2024-01-02"}
    assert config.env.kwargs == numbers | texts | {"h": {"x": 1, "y": 2}, "i": {"x": 1, "y": 3}}


def test_a_word_that_could_be_text_or_a_switch_gets_a_warning(composed, caplog):
    assert composed("env.kwargs: {country: NO}").env.kwargs == {"country": False}
    assert "line 1: env.kwargs.country: NO is read as False" in caplog.text


def test_another_hydra_application_keeps_its_own_reading_of_files(monkeypatch):
    compose_job([])
    monkeypatch.setitem(SourcesRegistry.instance().types, "file", FileConfigSource)
    compose_job([])
    assert SourcesRegistry.instance().types["file"] is FileConfigSource


def test_a_path_that_looks_like_a_number_stays_as_typed():
    assert str(compose_job(["hydra.run.dir=1e-3"]).run_dir) == "1e-3"


@pytest.mark.parametrize(
    "name", ["a b", "é", "lr=1", "it's", "a,b", "[x]", "back\\slash", "{x}", "#1"]
)
def test_a_path_needs_only_the_shells_own_quotes(name):
    assert str(compose_job([f"hydra.run.dir=runs/{name}"]).run_dir) == f"runs/{name}"


def test_a_file_builds_on_several_presets(composed):
    config = composed("experiment: [sparse, memory]\ngamma: 0.9\n")
    assert config.behavior["_target_"].endswith("Directed")
    assert (config.network["memory"], config.gamma) == (True, 0.9)
