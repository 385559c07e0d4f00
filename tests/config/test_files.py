import pytest

from softq_torch import UserError
from softq_torch.config.job import compose_job

TEXT = "# @package _global_\n# café\ngamma: 0.9\nlearner:\n  lr: 1e-3\nenv:\n  kwargs:\n    a: 1\n"


@pytest.fixture
def composed(tmp_path):
    def composed(content):
        (tmp_path / "experiment").mkdir()
        (tmp_path / "experiment/mine.yaml").write_bytes(content)
        return compose_job([f"hydra.searchpath=['file://{tmp_path}']", "experiment=mine"]).config()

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
        (TEXT.replace("gamma: ", "gamma:\xa0").encode(), "no-break space"),
    ],
)
def test_a_file_that_is_unclear_gets_its_cause(composed, content, message):
    with pytest.raises(UserError, match=message):
        composed(content)


@pytest.mark.parametrize(
    "name", ["a b", "é", "lr=1", "it's", "a,b", "[x]", "back\\slash", "{x}", "#1"]
)
def test_a_path_needs_only_the_shells_own_quotes(name):
    assert str(compose_job([f"hydra.run.dir=runs/{name}"]).run_dir) == f"runs/{name}"
