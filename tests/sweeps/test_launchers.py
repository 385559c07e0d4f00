import ipaddress
import os
import shlex
import signal
import tempfile
from contextlib import suppress

import psutil
import pytest

from softq_torch.sweeps.ray_launcher import share_of
from tests.sweeps.project import PATIENCE_SECONDS, assert_same_run

GOOD = "env.kwargs.fault=none,seed=1"


def test_a_sweep_outlives_failed_jobs_and_later_does_only_what_is_unfinished(project, alone):
    assert project.run_sweep("seed=1", "env.kwargs.fault=crash,raise,none") == 1
    assert "Jobs: 2 failed, 1 finished" in project.output
    assert "fault=raise,seed=1: failed. " in project.output
    assert "the simulator has no licence" in project.output
    assert [folder.name for folder in project.sweep.glob("env*")] == [GOOD]
    assert_same_run(project.sweep / GOOD, alone)

    written = (project.sweep / GOOD / "checkpoints/last.pt").stat().st_mtime_ns
    assert project.run_sweep("env.kwargs.fault=choice(none)", "seed=2,1", "resume=auto") == 0
    assert (project.sweep / GOOD / "checkpoints/last.pt").stat().st_mtime_ns == written
    assert project.status("env.kwargs.fault=none,seed=2") == "finished"


def test_joblib_shares_out_gpus_and_resumes_after_ctrl_c_with_the_printed_command(project, alone):
    project.hold.touch()
    sweep = project.start_sweep(
        *("seed=1,2,3", "env.vectorization=subprocess"),
        *("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"),
        CUDA_VISIBLE_DEVICES="14,16",
    )
    assert sorted(project.held(4).values()) == ["14", "14", "16", "16"]
    os.killpg(sweep.pid, signal.SIGINT)
    assert sweep.wait(PATIENCE_SECONDS) == 130
    assert "Jobs: 2 interrupted, 1 not started" in project.output
    assert "Traceback" not in project.output

    project.hold.unlink()
    command = shlex.split(project.output.splitlines()[-1])
    assert command[:4] == ["Resume:", "python", "-m", "softq_torch.train"]
    again = project.start(*command[4:], CUDA_VISIBLE_DEVICES="")
    assert again.wait(PATIENCE_SECONDS) == 0, project.output
    assert "[seed=1] Resuming at step" in project.output
    assert "Resuming at step 0" not in project.output
    assert_same_run(project.sweep / "seed=1", alone)


def test_ray_runs_jobs_on_loopback_alone_and_outlives_a_crash(project, alone):
    project.hold.touch()
    with tempfile.TemporaryDirectory() as home:  # short, since Ray keeps sockets there
        sweep = project.start_sweep(
            *("seed=1", "env.kwargs.fault=crash,none", "env.vectorization=subprocess"),
            *("hydra/launcher=ray", "hydra.launcher.ray.init.num_cpus=1"),
            HOME=home,
            RAY_TMPDIR=home,
        )
        project.held(2)
        commands, addresses = "", set()
        for process in psutil.Process(sweep.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                commands += " ".join(process.cmdline())
                for link in process.net_connections():
                    addresses |= {end.ip for end in (link.laddr, link.raddr) if end}
        project.hold.unlink()
        assert sweep.wait(PATIENCE_SECONDS) == 1
    assert "raylet" in commands
    assert "dashboard/dashboard.py" not in commands  # it would ask for cloud metadata
    assert addresses
    assert all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in addresses)
    assert "Jobs: 1 failed, 1 finished" in project.output
    assert_same_run(project.sweep / GOOD, alone)


@pytest.mark.parametrize(
    ("cluster", "threads", "device", "cpus", "gpus"),
    [
        ({"CPU": 8}, 2, "auto", 2, 0),
        ({"CPU": 8, "GPU": 2}, 1, "auto", 1, 1 / 4),
        ({"CPU": 8, "GPU": 2}, 1, "cpu", 1, 0),
        ({"CPU": 8, "GPU": 8}, 4, "cuda", 4, 1),
        ({"CPU": 3, "GPU": 1}, 1, "auto", 1, 0.3333),
        ({"CPU": 2}, 4, "auto", 2, 0),
    ],
)
def test_ray_jobs_ask_for_an_even_share(cluster, threads, device, cpus, gpus):
    assert share_of(cluster, threads, device) == {"num_cpus": cpus, "num_gpus": gpus}
