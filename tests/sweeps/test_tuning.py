import json
import os
import shutil
from pathlib import Path

import optuna
import yaml
from optuna.storages.journal import JournalFileBackend, JournalStorage

from tests.sweeps.project import PATIENCE_SECONDS

TUNING = "hydra/sweeper=optuna", "target.lam=interval(0,1)", "learner.lr=0.001,1e30"


def trials(project):
    storage = JournalStorage(JournalFileBackend(str(project.sweep / "study.log")))
    return optuna.load_study(study_name="search", storage=storage).trials


def test_a_study_is_continued_after_sigterm_and_counts_a_diverged_trial_as_failed(project):
    project.hold.touch()
    shutil.copy(Path(__file__).with_name("like_windows.py"), project.folder / "sitecustomize.py")
    path = os.pathsep.join([str(project.folder), os.environ.get("PYTHONPATH", "")])
    tuning = project.start_sweep(*TUNING, "hydra.sweeper.n_trials=2", PYTHONPATH=path)
    project.held(1)
    assert "Like Windows" in project.output
    tuning.terminate()
    assert tuning.wait(PATIENCE_SECONDS) == 143
    [interrupted] = trials(project)
    assert project.status("trial_0") == "interrupted"

    project.hold.unlink()
    assert project.run_sweep(*TUNING, "hydra.sweeper.n_trials=5", "resume=auto") == 0
    assert project.output.count("Resuming at step") == 1
    study = trials(project)
    assert study[0].params == interrupted.params
    assert len({trial.params["target.lam"] for trial in study}) == 5
    assert {trial.state.name for trial in study} == {"COMPLETE", "FAIL"}
    for trial in study:
        folder = project.sweep / f"trial_{trial.number}"
        result = json.loads((folder / "result.json").read_text())
        config = yaml.safe_load((folder / ".hydra/config.yaml").read_text())
        assert config["target"]["lam"] == trial.params["target.lam"]
        assert config["learner"]["lr"] == trial.params["learner.lr"]
        if config["learner"]["lr"] > 1:
            assert (result["status"], trial.state.name) == ("diverged", "FAIL")
        else:
            assert trial.value == result["final_eval"]["mean"]
    best = max((trial for trial in study if trial.value), key=lambda trial: trial.value)
    assert f"Best:   trial {best.number}," in project.output

    assert project.run_sweep(*TUNING, "gamma=0.5", "resume=auto") == 1
    assert "has other settings" in project.output
    assert len(trials(project)) == 5
