"""List the catalogue, fetch sets, or list and clear the feature cache.

protomask data | data fetch NAME ... | data cache | data clear-cache [ENTRY ...]
"""

from dataclasses import dataclass
from pathlib import Path

from protomask.errors import InputError, unknown
from protomask_cli.parsing import option


@dataclass
class Options:
    action: list[str] = option(
        [],
        "list (the default), fetch, cache or clear-cache",
        "[ACTION [NAME ...]]",
        positional=True,
    )
    data_root: str = option("data", "where catalogue sets lie or are downloaded to", "DIR")
    cache_dir: str | None = option(None, "by default $PROTOMASK_CACHE or ~/.cache/protomask", "DIR")


def run(options: Options) -> None:
    actions = {"list": _list, "fetch": _fetch, "cache": _cache, "clear-cache": _clear}
    action, *names = options.action or ["list"]
    if action not in actions:
        raise unknown("action", action, actions)
    actions[action](options, names)


def _list(options: Options, names: list[str]) -> None:
    from protomask.data.catalogue import CATALOGUE, locate

    root = Path(options.data_root).expanduser()
    for name, entry in CATALOGUE.items():
        found = locate(name, next(iter(entry.sizes)), root)
        print(f"{name:<12} {'found' if found else 'missing':<8} {found or entry.url}")


def _fetch(options: Options, names: list[str]) -> None:
    from protomask.data import catalogue

    if not names:
        raise InputError("Name the sets to fetch, as in: protomask data fetch cifar10 svhn")
    for name in names:
        if (named := catalogue.parse(name)) is None:
            raise unknown("set", name, catalogue.CATALOGUE)
        images = catalogue.read(*named, Path(options.data_root).expanduser(), allow_download=True)
        print(f"{images.origin}: {len(images):,} images")


def _cache(options: Options, names: list[str]) -> None:
    from protomask.evaluation.cache import cache_root, entries

    found = list(entries(root := cache_root(options.cache_dir)))
    for entry in found:
        print(f"{entry.name}  {entry.size / 1e6:9.1f} MB  {entry.chunks:6} chunks  {entry.model}")
    print(f"{sum(entry.size for entry in found) / 1e6:.1f} MB in {root}")


def _clear(options: Options, names: list[str]) -> None:
    from protomask.evaluation.cache import cache_root, entries

    found = {entry.name: entry for entry in entries(cache_root(options.cache_dir))}
    for name in set(names) - found.keys():
        raise unknown("cache entry", name, found)
    chosen = [found[name] for name in set(names) or found]
    for entry in chosen:
        entry.remove()
    print(f"Cleared {sum(entry.size for entry in chosen) / 1e6:.1f} MB.")
