"""`protomask data`."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from protomask.errors import InputError, unknown
from protomask_cli.parsing.parser import Settings


def run(
    action: Sequence[str] = (),
    *,
    data_root: str = "data",
    cache_dir: str | None = None,
    recorded: Settings,
) -> None:
    """List the catalogue, fetch sets, or list and clear the feature cache.

    protomask data | data fetch NAME ... | data demo | data cache | data clear-cache [ENTRY ...]

    Args:
        action: list (the default), fetch, demo, cache or clear-cache, and then any names
        data_root: where catalogue sets lie or are downloaded to
        cache_dir: by default $PROTOMASK_CACHE or ~/.cache/protomask
    """
    from protomask.engine.cache import cache_root

    actions = {
        "list": _list,
        "fetch": _fetch,
        "demo": _demo,
        "cache": _cache,
        "clear-cache": _clear,
    }
    chosen, *names = action or ["list"]
    if chosen not in actions:
        raise unknown("action", chosen, actions)
    if names and chosen in ("list", "demo", "cache"):
        raise InputError(f"`data {chosen}` takes no names.")
    recorded.unused(
        f"`data {chosen}` does not look there", "data_root" if "cache" in chosen else "cache_dir"
    )
    root = cache_root(cache_dir) if "cache" in chosen else Path(data_root).expanduser()
    actions[chosen](root, names)


def _list(root: Path, names: list[str]) -> None:
    from protomask.data.catalogue import CATALOGUE, locate
    from protomask.reports.text import text_table

    rows = []
    for name, entry in CATALOGUE.items():
        found = locate(name, next(iter(entry.sizes)), root)
        rows.append([name, "found" if found else "missing", str(found or entry.url)])
    print(text_table(["", "", ""], rows, left=(0, 1, 2)))


def _fetch(root: Path, names: list[str]) -> None:
    from protomask.data import catalogue

    if not names:
        raise InputError("Name the sets to fetch, as in: protomask data fetch cifar10 svhn")
    for name in names:
        if (named := catalogue.parse(name)) is None:
            raise unknown("set", name, catalogue.CATALOGUE)
        images = catalogue.read(*named, root, allow_download=True)
        print(f"{images.origin}: {len(images):,} images")


def _demo(root: Path, names: list[str]) -> None:
    from protomask.data.demo import write_demo_data

    write_demo_data(root)
    print(f"Wrote the demo's digits and photographs to {root}.")


def _cache(root: Path, names: list[str]) -> None:
    from protomask.engine.cache import read_notes
    from protomask.reports.text import text_table

    found = _entries(root)
    rows = [
        [name, _size([folder]), read_notes(folder / "model.json").get("model", "unknown")]
        for name, folder in found.items()
    ]
    if rows:
        print(text_table(["", "", ""], rows, left=(0, 2)))
    print(f"{_size(found.values())} in {root}")


def _clear(root: Path, names: list[str]) -> None:
    found = _entries(root)
    for name in set(names) - found.keys():
        raise unknown("cache entry", name, found)
    chosen = [found[name] for name in set(names) or found]
    size = _size(chosen)
    for folder in chosen:
        shutil.rmtree(folder)
    print(f"Cleared {size}.")


def _entries(root: Path) -> dict[str, Path]:
    """The cache's own folders, by a short name. Anything else under `root` is left alone."""
    folders = sorted(root.glob("features-" + 32 * "[0-9a-f]"))
    return {folder.name.removeprefix("features-")[:12]: folder for folder in folders}


def _size(folders: Iterable[Path]) -> str:
    files = [file for folder in folders for file in folder.rglob("*.*")]
    return f"{sum(file.stat().st_size for file in files) / 1e6:.1f} MB"
