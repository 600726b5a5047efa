from pathlib import Path

import pytest

from protomask import InputError
from protomask.engine.cache_entries import clear_cache, list_cache
from protomask.files import write

ROOT = Path("store")
FIRST, SECOND = (ROOT / f"features-{32 * digit}" for digit in "ab")
NOTES = '{"model": "ResNet-18"}'


@pytest.fixture(autouse=True)
def two_entries(isolated):
    write(FIRST / "model.json", NOTES)
    write(FIRST / "pooled/0.safetensors", bytes(100))
    write(SECOND / "pooled/0.safetensors", bytes(7))
    write(ROOT / "features-mine/notes.txt", "These are not the cache's.")


def test_each_entry_is_listed_with_its_size_and_model():
    assert list_cache(ROOT) == [
        (12 * "a", FIRST, 100 + len(NOTES), "ResNet-18"),
        (12 * "b", SECOND, 7, ""),
    ]


def test_only_the_named_entries_are_cleared():
    cleared = clear_cache(ROOT, [12 * "b", 12 * "b"])
    assert [entry.folder for entry in cleared] == [SECOND]
    assert FIRST.exists() and not SECOND.exists()


def test_clearing_everything_spares_other_folders():
    clear_cache(ROOT)
    assert [path.name for path in ROOT.iterdir()] == ["features-mine"]


def test_an_unknown_name_clears_nothing():
    with pytest.raises(InputError, match="Unknown cache entry 'absent'"):
        clear_cache(ROOT, [12 * "a", "absent"])
    assert len(list_cache(ROOT)) == 2
