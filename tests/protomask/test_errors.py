import errno
import os
import zipfile
from pathlib import Path

import pytest

from protomask import InputError
from protomask.data.readers import archives


@pytest.fixture
def unpack_failing_with(monkeypatch):
    with zipfile.ZipFile("set.zip", "w") as archive:
        archive.writestr("a.png", b"")

    def unpack(number):
        def fail(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(archives, "_extract_zip", fail)
        archives.unpack(Path("set.zip"), Path())

    return unpack


@pytest.mark.parametrize("name", ["ENOSPC", "EACCES", "EMFILE", "ENOMEM", "ESTALE"])
def test_a_fault_of_the_machine_is_not_blamed_on_the_file(name, unpack_failing_with):
    with pytest.raises(OSError, match=os.strerror(getattr(errno, name))):
        unpack_failing_with(getattr(errno, name))


@pytest.mark.parametrize("name", ["EINVAL", "ENOTDIR", "ENAMETOOLONG"])
def test_what_damage_can_cause_names_the_file(name, unpack_failing_with):
    with pytest.raises(InputError, match=r"Cannot unpack set\.zip"):
        unpack_failing_with(getattr(errno, name))
