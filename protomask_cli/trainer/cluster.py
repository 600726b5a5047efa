"""How Lightning starts its processes: under SLURM, and from Windows' launcher."""

import importlib.util
import os
import subprocess
import sys
from typing import Any

from protomask.errors import reason, warn


def slurm_tasks() -> int:
    """How many processes SLURM has started for this run; 0 outside a job or in its shell."""
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return 0 if interactive else int(os.environ.get("SLURM_NTASKS", 0))


def slurm_arguments() -> dict[str, Any]:
    """Defaults for a Trainer. One task starts a process for each device by itself."""
    from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

    tasks = slurm_tasks()
    if tasks == 0 or "TORCHELASTIC_RUN_ID" in os.environ:
        return {}
    if tasks == 1:
        return {"plugins": [LightningEnvironment()]}
    nodes = int(os.environ.get("SLURM_NNODES", 1))
    plugins = [SLURMEnvironment(auto_requeue=False)]
    return {"plugins": plugins, "num_nodes": nodes, "devices": tasks // nodes}


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"Cannot requeue job {job}: {reason(error)}. --resume continues the run.")


def make_relaunchable() -> None:
    """Lightning starts each further process as the main module was, which `protomask.exe` hides."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    is_hidden = spec.name == "__main__" if spec else not os.path.isfile(sys.argv[0])
    if is_hidden:
        main.__spec__ = importlib.util.find_spec("protomask_cli.__main__")
