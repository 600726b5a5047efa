"""The command `protomask data`."""

from collections.abc import Sequence
from pathlib import Path

from protomask.errors import InputError, unknown
from protomask.reports.text import text_table
from protomask_cli.parsing.parser import Settings

_ACTIONS = ("list", "fetch", "demo", "cache", "clear-cache")


def run(
    action: Sequence[str] = (),
    *,
    data_root: str = "data",
    cache_dir: str | None = None,
    recorded: Settings,
) -> None:
    """List or download the built-in datasets, or list or clear the feature cache.

    protomask data [list]                   List the datasets and their locations.
    protomask data fetch NAME ...           Download the named datasets.
    protomask data demo                     Write the demo's data to --data-root.
    protomask data cache                    List the entries of the feature cache.
    protomask data clear-cache [ENTRY ...]  Delete these entries, or all of them.

    Args:
        action: One of the actions above, followed by any names. You can give these directly after
            the command, without --action.
        data_root: The folder in which built-in datasets are stored.
        cache_dir: The folder of the feature cache. The default is $PROTOMASK_CACHE, or else
            ~/.cache/protomask.
    """
    chosen, *names = action or ["list"]
    if chosen not in _ACTIONS:
        raise unknown("action", chosen, _ACTIONS)
    if names and chosen in ("list", "demo", "cache"):
        raise InputError(f"`data {chosen}` takes no names.")
    unused_flag = "data_root" if chosen in ("cache", "clear-cache") else "cache_dir"
    recorded.unused(f"`data {chosen}` does not use that folder", unused_flag)
    root = Path(data_root).expanduser()
    if chosen == "list":
        _list_sets(root)
    elif chosen == "fetch":
        _fetch_sets(names, root)
    elif chosen == "demo":
        _write_demo(root)
    else:
        _list_or_clear_cache(cache_dir, names, clear=chosen == "clear-cache")


def _list_sets(root: Path) -> None:
    from protomask.data.catalogue import CATALOGUE, locate_all

    rows = []
    for name, place in locate_all(root).items():
        if place is None:
            rows.append([name, "missing", str(CATALOGUE[name].url)])
        else:
            rows.append([name, "found", str(place)])
    print(text_table(["", "", ""], rows, left=(0, 1, 2)))


def _fetch_sets(names: list[str], root: Path) -> None:
    from protomask.data.catalogue import fetch

    if not names:
        raise InputError("Name the sets to fetch, as in: protomask data fetch cifar10 svhn")
    for name in names:
        images = fetch(name, root)
        print(f"{images.origin}: {len(images):,} images")


def _write_demo(root: Path) -> None:
    from protomask.data.demo import write_demo_data

    write_demo_data(root)
    print(f"Wrote the demo's digits and photographs to {root}.")


def _list_or_clear_cache(cache_dir: str | None, names: list[str], clear: bool) -> None:
    from protomask.engine.cache import cache_root
    from protomask.engine.cache_entries import clear_cache, list_cache

    entries = clear_cache(cache_dir, names) if clear else list_cache(cache_dir)
    for entry in entries:
        print(f"{entry.name} {entry.size / 1e6:9.1f} MB  {entry.model}")
    total = sum(entry.size for entry in entries)
    summary = f"{total / 1e6:.1f} MB in {cache_root(cache_dir)}"
    print(f"Cleared {summary}" if clear else summary)
