"""`protomask data`."""

import shutil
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
    """List the catalogue, fetch sets, or list and clear the feature cache.

    protomask data | data fetch NAME ... | data demo | data cache | data clear-cache [ENTRY ...]

    Args:
        action: list (the default), fetch, demo, cache or clear-cache, and then any names
        data_root: where catalogue sets lie or are downloaded to
        cache_dir: by default $PROTOMASK_CACHE or ~/.cache/protomask
    """
    from protomask.data import catalogue, demo

    chosen, *names = action or ["list"]
    if chosen not in _ACTIONS:
        raise unknown("action", chosen, _ACTIONS)
    if names and chosen in ("list", "demo", "cache"):
        raise InputError(f"`data {chosen}` takes no names.")
    recorded.unused(
        f"`data {chosen}` does not look there", "data_root" if "cache" in chosen else "cache_dir"
    )
    root = Path(data_root).expanduser()
    if chosen == "list":
        rows = []
        for name, entry in catalogue.CATALOGUE.items():
            found = catalogue.locate(name, next(iter(entry.sizes)), root)
            rows.append([name, "found" if found else "missing", str(found or entry.url)])
        print(text_table(["", "", ""], rows, left=(0, 1, 2)))
    elif chosen == "fetch":
        if not names:
            raise InputError("Name the sets to fetch, as in: protomask data fetch cifar10 svhn")
        for name in names:
            if (named := catalogue.parse(name)) is None:
                raise unknown("set", name, catalogue.CATALOGUE)
            images = catalogue.read(*named, root, allow_download=True)
            print(f"{images.origin}: {len(images):,} images")
    elif chosen == "demo":
        demo.write_demo_data(root)
        print(f"Wrote the demo's digits and photographs to {root}.")
    else:
        _cache(cache_dir, names, clear=chosen == "clear-cache")


def _cache(cache_dir: str | None, names: list[str], clear: bool) -> None:
    """Only the cache's own folders. Anything else beside them is left alone."""
    from protomask.engine.cache import cache_root, read_notes

    root, total = cache_root(cache_dir), 0.0
    found = {f.name[9:21]: f for f in sorted(root.glob("features-" + 32 * "[0-9a-f]"))}
    for name in set(names) - found.keys():
        raise unknown("cache entry", name, found)
    for name in dict.fromkeys(names or found):
        size = sum(file.stat().st_size for file in found[name].rglob("*.*")) / 1e6
        total += size
        print(f"{name} {size:9.1f} MB  {read_notes(found[name] / 'model.json').get('model', '')}")
        if clear:
            shutil.rmtree(found[name])
    print(f"{'Cleared ' * clear}{total:.1f} MB in {root}")
