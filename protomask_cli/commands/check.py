"""The command `protomask check`."""

from collections.abc import Sequence

from jsonargparse.typing import PositiveInt

from protomask.errors import InputError
from protomask_cli.parsing.options import DataOptions, GuardOptions


def run(
    *,
    id: str | None = None,
    ood: Sequence[str] = (),
    against: str | None = None,
    groups: str | None = None,
    all_good: bool = False,
    min_accepted: float | None = None,
    min_caught: float | None = None,
    min_accuracy: float | None = None,
    min_auroc: float | None = None,
    report: str | None = None,
    batch_size: PositiveInt = 32,
    device: str = "auto",
    cache: bool = True,
    source: GuardOptions,
    data: DataOptions,
) -> None:
    """Measure how many test images a guard accepts and rejects, and optionally
    compare it with an earlier guard.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file. Images that it was fitted or calibrated on are
    left out of the test.

    Flags such as --min-caught set requirements. If the guard misses one of them,
    the exit status is 1.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        id: The in-distribution dataset (SRC), which the guard should accept. If it has labels, the
            classification accuracy is measured too.
        ood: OOD datasets, which the guard should reject, each as [NAME=]SRC.
        against: An earlier guard file to compare with on the same images.
        groups: Tells which images show the same object. Give a column name if the dataset is a
            table, a regular expression for the file names, or `similar` to group images that look
            alike. Only one image of each object is then counted.
        all_good: Confirm that no subfolder of --id holds defective parts. A guard that finds
            defects otherwise refuses an --id with several subfolders.
        min_accepted: Fail if less than this fraction of --id is accepted, such as 0.93.
        min_caught: Fail if less than this fraction of any --ood dataset is rejected.
        min_accuracy: Fail if the accuracy on --id is below this fraction.
        min_auroc: Fail if the AUROC on any --ood dataset is below this fraction.
        report: An HTML file to write, which shows the guard's worst mistakes.
        batch_size: The number of images per forward pass.
        device: The device to run on, such as cpu, cuda or cuda:1. auto uses a GPU if there is one.
        cache: Cache the images' features on disk, so that a repeated check is faster.
    """
    from protomask.data.sets import Selection
    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.jobs.load import open_earlier_guard, open_guard
    from protomask.models import hardware

    if id is None:
        raise InputError(
            "Give the known images with --id, as in: protomask check --guard G --id new_pets"
        )
    chosen = hardware.pick_device(device)
    runtime = Runtime(device=chosen, tuned=False, batch_size=batch_size)
    print(f"Device: {hardware.devices_text(chosen)}")
    guard_source, selection = source.guard_source(), Selection(data.sources())
    guard = open_guard(guard_source, runtime, selection)
    earlier = open_earlier_guard(against, guard_source, runtime, selection) if against else None
    check = guard.check(
        id,
        ood,
        against=earlier,
        groups=groups,
        all_good=all_good,
        min_accepted=min_accepted,
        min_caught=min_caught,
        min_accuracy=min_accuracy,
        min_auroc=min_auroc,
        report=report,
        cache_dir=cache_root() if cache else None,
    )
    print(f"\n{check}")
    if report:
        print(f"Wrote {report}")
    if not check.passed:
        raise SystemExit(1)
