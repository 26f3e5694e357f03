"""A process that `processes=N` starts. It runs none of the user's program."""

import os
import shutil
import signal
import sys
import time
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path


def main(rank: str, size: str, folder: str, device: str) -> int:
    """Serve rank 0, which reports any failure for as long as it lives."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C comes to all, and is for rank 0 to answer
    parent = os.getppid()

    import torch

    from torchrecon.ranks.meeting import joined_here
    from torchrecon.stops import RunStopped

    try:
        with (
            joined_here(int(rank), int(size), Path(folder), torch.device(device)) as team,
            redirect_stderr(StringIO()),
        ):
            team.serve()
    except (RunStopped, ConnectionError):
        time.sleep(1)  # a process's connections end a moment before it does
        if os.getppid() != parent and rank == "1":
            shutil.rmtree(folder, ignore_errors=True)
            print(
                "Error: The first process was killed, perhaps for lack of memory, so the others "
                "stop. To go on from any saved state, add resume=true.",
                file=sys.stderr,
            )
        return 1
    except Exception:
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
