from types import SimpleNamespace

import pytest
import torch

from tests.ranks.support import free_port
from torchrecon import InputError
from torchrecon.cli import main
from torchrecon.io import limits
from torchrecon.learning.training import complete
from torchrecon.ranks import meeting
from torchrecon.ranks.launchers import Place, alone, environment, launched, launched_as
from torchrecon.ranks.messages import Post

BATCH_SCRIPT = {"SLURM_JOB_ID": "4711", "SLURM_NTASKS": "7", "SLURM_PROCID": "0"}
SRUN = BATCH_SCRIPT | {
    "SLURM_STEP_ID": "0",
    "SLURM_STEP_NUM_TASKS": "7",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2),3",
    "SLURM_STEP_NODELIST": "gpu[07-08,12]-ib,cpu3",
    "SLURM_PROCID": "5",
    "SLURM_NODEID": "2",
    "SLURM_LOCALID": "1",
}


def place_in(variables):
    with environment({"MASTER_ADDR": None, "MASTER_PORT": None} | variables):
        return launched()


def test_srun_gives_each_task_its_place_and_a_batch_script_is_one_process():
    assert place_in(BATCH_SCRIPT) is None
    assert place_in(SRUN) == Place(5, 7, 1, 3, "gpu07-ib", 24711)
    assert not place_in(SRUN).is_one_machine
    assert place_in(SRUN | {"SLURM_STEP_ID": "1"}).port != 24711
    chosen = place_in(SRUN | {"MASTER_ADDR": "head", "MASTER_PORT": "4000"})
    assert (chosen.address, chosen.port) == ("head", 4000)
    one_node = place_in(SRUN | {"SLURM_STEP_TASKS_PER_NODE": "7", "SLURM_NODEID": "0"})
    assert one_node.address == "127.0.0.1"


def test_torchrun_inside_srun_decides():
    assert place_in(SRUN | {"WORLD_SIZE": "1", "RANK": "0"}) is None
    with pytest.raises(InputError, match="MASTER_ADDR"):
        place_in({"WORLD_SIZE": "2", "RANK": "0", "MASTER_ADDR": None})


def test_a_call_joins_a_launcher_only_if_it_asks_for_all_its_processes():
    with environment(SRUN):
        assert launched_as(1) is None and launched_as(7).rank == 5
        with pytest.raises(InputError, match="the launcher started 7"):
            launched_as(2)
        with alone():
            assert launched_as(2) is None


def test_a_sweep_is_not_begun_by_every_task(tmp_path, capsys):
    with environment(SRUN):
        assert main(["reconstruct", "--multirun", "seed=1,2", f"out={tmp_path / 'out'}"]) == 1
    assert "Start it once" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_slurm_preset_asks_for_nodes_and_gpus(capsys):
    wanted = {"nodes": 2, "gpus_per_node": 4, "tasks_per_node": 4}
    options = [f"hydra.launcher.{name}={value}" for name, value in wanted.items()]
    assert main(["train", "hydra/launcher=slurm", *options, "--cfg", "hydra"]) == 0
    shown = capsys.readouterr().out
    assert all(f"{name}: {value}" in shown for name, value in wanted.items())


def test_the_runs_of_one_script_meet_in_a_store_that_stays_open():
    port = free_port()
    first, second = (Place(rank, 2, rank, 2, port=port) for rank in range(2))
    try:
        meeting._store_of(first).set("run", "first")
        assert meeting._store_of(second).get("run") == b"first"
        early = meeting._store_of(second)
        assert not early.check(["run"])
        meeting._store_of(first).set("run", "second")
        assert early.get("run") == b"second"
    finally:
        meeting._lasting_store.cache_clear()


def test_training_refuses_processes_that_share_a_gpu():
    gpu = torch.device("cuda", 0)
    team = SimpleNamespace(device=gpu, post=Post(gpu, is_direct=False))
    with pytest.raises(InputError, match="a GPU for each process"):
        complete(None, None, team)


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_memory_of_a_slurm_job_is_the_limit(tmp_path, monkeypatch, line, folder, file):
    task = tmp_path / folder / "slurm/job_7/task_0"
    task.mkdir(parents=True)
    (task / file).write_text("max\n")
    (task.parent / file).write_text("1000000000\n")
    (tmp_path / "own").write_text(f"7:cpu,cpuacct:/\n{line}/slurm/job_7/task_0\n")
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    limits.check_memory(0.7e9, "This")
    with pytest.raises(InputError, match=r"the limit is 0\.8 GB"):
        limits.check_memory(0.9e9, "This")
