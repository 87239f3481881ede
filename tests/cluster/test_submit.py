import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from benchmarks.killing import await_checkpoints
from benchmarks.sleeping import sleeping_job
from hpcrbto.cli.batch_script import seconds_of
from hpcrbto.cli.main import main
from tests.running import JOBS, command, environment


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 5400), ("2:30", 150), ("1:02:03", 3723), ("2-3", 183_600), ("1-0:1:1", 86_461)]
)
def test_times_read_as_slurm_reads_them(text, seconds):
    assert seconds_of(text) == seconds


def test_the_script_asks_for_what_the_flags_say(capsys):
    flags = ["--ranks=64", "--nodes=2", "--time=4:00:00", "--partition=cpu", "--account=a-1", "--memory=8G"]
    assert main(["submit", str(JOBS / "bridge.toml"), "--dry-run", *flags]) == 0
    wanted = ["ntasks=64", "nodes=2", "time=4:00:00", "partition=cpu", "account=a-1", "mem=8G", "signal=B:USR1@120"]
    assert {f"#SBATCH --{option}" for option in wanted} <= set(capsys.readouterr().out.splitlines())


def test_a_directive_cannot_carry_a_command(capsys):
    assert main(["submit", str(JOBS / "bridge.toml"), "--dry-run", "--account", "x\ntouch y"]) == 2
    assert "--account: must be one plain word" in capsys.readouterr().err


def test_under_bash_the_script_passes_a_signal_on_resumes_and_keeps_text_as_text(tmp_path):
    title, folder = "it's $(touch made) `touch made`\n; touch made", tmp_path / "résultats $HOME"
    flags = ["--ranks", 2, "--fresh", "-o", folder, "--set", f"title={title}", "--set", "run.checkpoint_interval=0"]
    (tmp_path / "batch.sh").write_text(
        command("submit", sleeping_job(tmp_path, 0.01), "--dry-run", *flags, cwd=tmp_path).stdout
    )
    first = subprocess.Popen(["bash", tmp_path / "batch.sh"], stdout=subprocess.DEVNULL)
    assert await_checkpoints(first, folder, 1)
    first.send_signal(signal.SIGUSR1)
    assert first.wait() == 75
    again = {**os.environ, "SLURM_RESTART_COUNT": "1"}
    second = subprocess.run(["bash", tmp_path / "batch.sh"], env=again, capture_output=True, text=True)
    assert second.returncode == 0 and "Resuming" in second.stdout
    assert json.loads((folder / "summary.json").read_text())["title"] == title and not (tmp_path / "made").exists()


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch):
    script, folder = Path(__file__).with_name("slurm.sh"), tmp_path_factory.mktemp("slurm")
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    try:
        subprocess.run([script, "start", folder], check=True)
        yield
    finally:
        subprocess.run([script, "stop", folder], check=True)


@pytest.mark.slurm
@pytest.mark.parametrize("launcher", ["mpirun", "srun"])
def test_under_slurm_a_job_meets_its_time_limit_requeues_and_ends_ok(tmp_path, slurm, launcher):
    done = command(
        "submit", sleeping_job(tmp_path, 0.45), "--ranks", 2, "--time", 1, "--launcher", launcher, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    deadline = time.monotonic() + 600
    while subprocess.run(["squeue", "--noheader"], capture_output=True, env=environment(), check=True).stdout:
        assert time.monotonic() < deadline
        time.sleep(2)
    log = next(tmp_path.glob("hpcrbto-*.log")).read_text()
    assert "warning: stopped by" in log and "Resuming from the checkpoint" in log, log
    summary = json.loads((tmp_path / "results" / "job" / "summary.json").read_text())
    assert (summary["status"], summary["ranks"]) == ("ok", 2)
