import pytest

from torchrecon import InputError
from torchrecon.cli import main
from torchrecon.ranks.launchers import Place, alone, environment, launched, launched_as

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
