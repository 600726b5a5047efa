"""Helpers for runs with several processes, and for SLURM jobs."""

import os
import subprocess
import threading
import time
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from protomask.errors import reason, warn

#: The environment variable that passes the parent's process ID to Lightning's worker processes.
_PARENT = "PROTOMASK_PARENT_PROCESS"


def slurm_tasks() -> int:
    """Return the number of tasks in this SLURM job, or 0 outside SLURM or in an interactive job."""
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return 0 if interactive else int(os.environ.get("SLURM_NTASKS", 0))


def slurm_arguments() -> dict[str, Any]:
    """Return the default Trainer arguments for running in the current SLURM job.

    If the job has several tasks, each task drives one device. If it has a single task, Lightning
    starts a process for each device. Outside SLURM or under torchrun, the result is empty.
    """
    tasks = slurm_tasks()
    if tasks == 0 or "TORCHELASTIC_RUN_ID" in os.environ:
        return {}
    if tasks == 1:
        return {"plugins": [LightningEnvironment()]}
    nodes = int(os.environ.get("SLURM_NNODES", 1))
    plugins = [SLURMEnvironment(auto_requeue=False)]
    return {"plugins": plugins, "num_nodes": nodes, "devices": tasks // nodes}


def end_with_parent(trainer: Trainer) -> None:
    """Make the worker processes that Lightning starts exit as soon as their parent process dies.

    Every process must call this. It does nothing on Windows, where a process's parent ID does not
    change when the parent dies.
    """
    if trainer.world_size == 1 or os.name != "posix":
        return
    if trainer.local_rank == 0:
        os.environ[_PARENT] = str(os.getpid())
    elif _PARENT in os.environ:
        threading.Thread(target=_watch, args=[int(os.environ[_PARENT])], daemon=True).start()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    if threading.main_thread().is_alive():  # Otherwise it is already cleaning up to exit.
        os._exit(1)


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
