"""`protomask check`."""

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
    """Test a guard on labelled sets at its own threshold, and compare it with an earlier one.

    Images that a guard was fitted or calibrated on are left out. A missed floor gives status 1.

    Args:
        id: known images, which it should accept; their labels give the accuracy
        ood: sets that it should reject, as [NAME=]SRC
        against: an earlier guard, to compare with on the same images
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        min_accepted: a floor under the share of --id that is accepted, such as 0.93
        min_caught: the same for the share of each --ood set that is rejected
        min_accuracy: the same for the accuracy
        min_auroc: the same for the AUROC on each --ood set
        report: an HTML file to write, with the worst mistakes
        batch_size: images a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        cache: keep features on disk, so that a repeated check needs no pass
    """
    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.jobs.load import open_earlier_guard, open_guard
    from protomask.models import hardware

    if id is None:
        raise InputError("Give the known images, as in: protomask check --guard G --id new_pets")
    chosen = hardware.pick_device(device)
    runtime = Runtime(device=chosen, tuned=False, batch_size=batch_size)
    print(f"Device: {hardware.devices_text(chosen)}")
    guard_source, sources = source.guard_source(), data.sources()
    guard = open_guard(guard_source, runtime, sources)
    earlier = open_earlier_guard(against, guard_source, runtime, sources) if against else None
    check = guard.check(
        id,
        ood,
        against=earlier,
        groups=groups,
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
