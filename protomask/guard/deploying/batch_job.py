"""Verdicts on any number of files as one CSV, from a job that can be resumed and shared out.

The files are taken in chunks. Each chunk's rows go to a file in a hidden folder beside the table,
named after the guard and the images' names. That file also says which content was judged. So any
process or run can tell whether a chunk is done, and a file that has changed is judged again.
"""

import csv
import io
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from protomask.data.batching import Prefetcher
from protomask.data.fingerprints import content_keys
from protomask.data.preprocessing.batches import required
from protomask.data.scanning import Decoded, decode, named_images
from protomask.data.sources import Sources
from protomask.data.stamps import stamp_of
from protomask.engine.cache import hash_of, read_notes
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option, some, warn
from protomask.files import atomic, content_hash, csv_text, has_signature, locked_folder, write
from protomask.guard.judge import Judge
from protomask.guard.predicting import Predictor, refuse_unreadable
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.outputs.folders import move_aside
from protomask.reports.text import wrapped
from protomask.reports.verdicts import COLUMNS

#: The names of the files that a job writes in its hidden folder.
_OWN_FILES = re.compile(r"job\.json|[0-9a-f]{32}\.(csv|rows)|\.[0-9a-f]{32}\.partial")


class Chunk(NamedTuple):
    #: Its first line is JSON that says what was judged. The other lines are the rows.
    file: Path
    names: tuple[str, ...]
    images: tuple[Any, ...]
    #: The files' stamp and the hash of their content, both taken before they are decoded.
    stamp: str | None = None
    content: str | None = None


class BatchJob:
    """Judges files into one table. `Guard.predict_to_csv` describes the arguments."""

    def __init__(
        self,
        judge: Judge,
        runtime: Runtime,
        paths: list[Any],
        sources: Sources,
        out: Path,
        resume: bool,
    ) -> None:
        self.predictor, self._loop = Predictor(judge, runtime), runtime.loop
        self.paths, self.sources, self.out = paths, sources, out
        self.folder = out.with_name(f".{out.name}.parts")
        self.batch_size = self.predictor.batch_size
        earlier = read_notes(self.folder / "job.json") if resume else {}
        identity = hash_of([judge.id, COLUMNS])
        self._notes: dict[str, Any] = {"identity": identity, "chunk": self.batch_size} | earlier
        if self._notes["identity"] != identity:
            raise InputError(
                f"{out} was begun with another guard. Give that one, or start again without "
                f"{option('resume', True)}."
            )
        self._resume, self._files = resume, list[Path]()

    @property
    def model(self) -> nn.Module:
        """The modules that must be on the device of the process that judges."""
        return self.predictor.judge.detector_set

    def run(self) -> None:
        """Judge the chunks that are not done, in the runtime's loop, and join all rows."""
        is_main = self._loop.is_main
        with locked_folder(self.folder if is_main else None):
            if is_main:
                write(self.folder / "job.json", json.dumps(self._notes))
            # The tuned path depends on the count, which must be the same for a resumed run.
            self.predictor.extractor.expect(sum(1 for _ in islice(self._images(), 10_000)))
            self._loop.score_chunks(self)
            if is_main:
                self._join()
        if is_main:
            self._remove_folder()

    def share(self, rank: int, processes: int) -> Iterator[tuple[Chunk, list[Decoded]]]:
        """Yield this process's unfinished chunks. Each is decoded while the last one is scored."""
        transform, size = required(self.predictor.judge.transform), self.batch_size

        def decoded(chunk: Chunk) -> tuple[Chunk, list[Decoded]]:
            chunk = chunk._replace(stamp=_stamp(chunk.images), content=_content(chunk.images))
            batches = (chunk.images[at : at + size] for at in range(0, len(chunk.images), size))
            return chunk, [decode(each, transform, self.sources.jpeg_decoder) for each in batches]

        mine = (chunk for number, chunk in enumerate(self._chunks()) if number % processes == rank)
        left = (chunk for chunk in mine if not (self._resume and self._is_done(chunk)))
        return iter(Prefetcher(decoded, left, threads=1))

    def score(self, chunk: Chunk, parts: list[Decoded]) -> None:
        lines: list[Any] = []
        unreadable = []
        for part in parts:
            names = chunk.names[len(lines) :][: self.batch_size]
            for name, row in zip(names, self.predictor.rows_or_errors(names, part), strict=True):
                if isinstance(row, InputError):
                    refuse_unreadable(row, self.sources.skip_unreadable)
                    cause = str(row).rpartition(f"{Path(name).name}: ")[2]
                    unreadable.append(len(lines))
                    lines.append([name, *[None] * (len(COLUMNS) - 1), cause])
                else:
                    lines.append([*row, None])
        judged = {"stamp": chunk.stamp, "content": chunk.content, "unreadable": unreadable}
        text = f"{json.dumps(judged)}\n{csv_text(lines)}"
        write(chunk.file, text.encode(errors="backslashreplace"))

    def _is_done(self, chunk: Chunk) -> bool:
        """Return whether an earlier run has left rows for this chunk that are still right."""
        if not chunk.file.exists():
            return False
        with chunk.file.open("rb") as file:
            judged = json.loads(file.readline())
        is_untouched = judged["stamp"] is not None and judged["stamp"] == _stamp(chunk.images)
        if not is_untouched and judged["content"] != _content(chunk.images):
            return False
        failed = [chunk.images[at] for at in judged["unreadable"]]
        if not failed:
            return True
        if not self.sources.skip_unreadable:
            return False
        retried = decode(
            failed, required(self.predictor.judge.transform), self.sources.jpeg_decoder
        )
        return len(retried.errors) == len(failed)

    def _remove_folder(self) -> None:
        """Delete the job's own files, and then their folder unless it holds anything else."""
        for file in self.folder.iterdir():
            if _OWN_FILES.fullmatch(file.name) and file.is_file():
                file.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _images(self) -> Iterator[tuple[str, Any]]:
        return (pair for path in self.paths for pair in named_images(path, self.sources))

    def _chunks(self) -> Iterator[Chunk]:
        named = self._images()
        while part := list(islice(named, self._notes["chunk"])):
            names, images = zip(*part, strict=True)
            key = [self._notes["identity"], self.sources.jpeg_decoder, names]
            self._files.append(self.folder / f"{hash_of(key)}.rows")
            yield Chunk(self._files[-1], names, images)

    def _join(self) -> None:
        if not self._files:
            raise InputError(f"There is no image in {some(self.paths)}.")
        verdicts = Counter[str]()
        with atomic(self.out) as table:
            table.write(csv_text([[*COLUMNS, "error"]]).encode())
            for file in self._files:
                if not file.exists():
                    raise InputError(f"The images changed meanwhile. Add {option('resume', True)}.")
                _, _, content = file.read_bytes().partition(b"\n")
                table.write(content)
                rows = csv.reader(io.StringIO(content.decode(), ""))
                verdicts.update(row[COLUMNS.index("is_ood")] for row in rows)
            if has_signature("table of verdicts", self.out):  # It may be another lot's.
                earlier = move_aside(self.out.parent, [self.out.name])
                log(f"Moved the earlier table to {earlier}")
        count = verdicts["True"] + verdicts["False"]
        if count:
            finding = rejections_text(verdicts["True"], count, self.predictor.judge.thresholds)
            log(wrapped([finding]))
        if verdicts[""]:
            warn(f"{verdicts['']:,} images are unreadable. The column 'error' gives each reason.")
        log(f"Wrote {self.out}")


def _stamp(images: tuple[Any, ...]) -> str | None:
    """Return the files' stamp, which spares a resumed run from reading untouched files."""
    if not all(isinstance(image, Path) for image in images):
        return None
    return stamp_of([os.path.abspath(image) for image in images])


def _content(images: tuple[Any, ...]) -> str:
    """Return one hash of the content of all these files or arrays."""
    return hash_of([_content_of(image) for image in images])


def _content_of(image: Any) -> Any:
    if not isinstance(image, Path):
        return content_keys([image.tobytes()], image.shape).item()
    try:
        return content_hash(image) if image.is_file() else None
    except OSError as error:  # Decoding fails too, and reports the cause in the image's row.
        return error.errno
