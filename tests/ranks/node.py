"""What each of two torchrun nodes runs, in a folder of its own. `test_nodes` checks it."""

import json
import os
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import torch

import torchrecon as tr
from torchrecon.cli import main
from torchrecon.report import TensorBoard

scans, rank = Path(sys.argv[1]), int(os.environ["RANK"])
commands = json.loads((scans / "commands.json").read_text())


def command(name, *arguments):
    with redirect_stdout(StringIO()) as said, redirect_stderr(StringIO()) as errors:
        status = main([*arguments, f"out={name}"])
    record = {"status": status, "said": said.getvalue(), "errors": errors.getvalue()}
    (scans / f"{name}.{rank}.json").write_text(json.dumps(record))


for name, arguments in commands.items():
    command(name, *arguments)
command("trained", *commands["trained"], "resume=true")
command("refused", "reconstruct", "scan=gone.h5")
command("unlike", *commands["events-osem"], f"method.subsets={2 + rank}")
command(f"alone{rank}", *commands["events-osem"], "join=false")
options = {"iterations": 4, "corrections": {"scatter": "none"}}
result = tr.reconstruct(scans / "events.h5", "osem", processes=2, **options)
torch.save(result.image, scans / f"called.{rank}.pt")


def die_at_third(board, progress):
    if progress.state.iteration == 3:
        os.kill(os.getpid(), signal.SIGKILL)


TensorBoard.__call__ = die_at_third
command("killed", *commands["events-dct"], "save_every=0")
