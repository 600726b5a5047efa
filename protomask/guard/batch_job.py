"""Verdicts on any number of files as one CSV, from a job that can be resumed and shared out.

The files are taken in chunks. Each chunk's rows go to a file in a hidden folder beside the table,
named after the guard and the chunk's images. So a chunk is done if its file exists, whichever
process or run has written it, and a file that has changed since is judged again.
"""

import csv
import io
import json
import shutil
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from protomask.data.batching import Prefetcher
from protomask.data.fingerprints import content_keys, weights_fingerprint
from protomask.data.preprocessing.batches import required
from protomask.data.scanning import Decoded, decode, named_images
from protomask.data.sources import Sources
from protomask.engine.cache import hash_of, read_notes
from protomask.errors import InputError, option, some, warn
from protomask.files import atomic, csv_text, is_scratch, locked_folder, write
from protomask.guard.predicting import Predictor, refuse_unreadable
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.reports.text import wrapped
from protomask.reports.verdicts import COLUMNS


class Chunk(NamedTuple):
    file: Path
    names: tuple[str, ...]
    images: tuple[Any, ...]


class BatchJob:
    """`Guard.predict_to_csv` has the arguments."""

    def __init__(
        self,
        predictor: Predictor,
        paths: list[Any],
        sources: Sources,
        out: Path,
        resume: bool,
        batch_size: int,
    ) -> None:
        self.predictor, self.paths, self.sources, self.out = predictor, paths, sources, out
        self.folder, self.batch_size = out.with_name(f".{out.name}.parts"), batch_size
        guard, earlier = predictor.guard, read_notes(self.folder / "job.json") if resume else {}
        identity = hash_of([weights_fingerprint(guard), repr(guard), guard.settings, guard.names])
        self._notes: dict[str, Any] = {"guard": identity, "chunk": batch_size} | earlier
        if self._notes["guard"] != identity:
            raise InputError(
                f"{out} was begun with another guard. Give that one, or start again without "
                f"{option('resume', True)}."
            )
        self._resume, self._files = resume, list[Path]()

    def run(self, loop: Callable[[], None] | None = None, is_main: bool = True) -> None:
        """A `loop` has its processes `score` their `share`, and waits for all of them."""
        with locked_folder(self.folder if is_main else None):
            if is_main:
                write(self.folder / "job.json", json.dumps(self._notes))
            # The tuned path depends on the count, which must be the same for a resumed run.
            self.predictor.extractor.expect(sum(1 for _ in islice(self._images(), 10_000)))
            if loop:
                loop()
            else:
                for chunk, parts in self.share():
                    self.score(chunk, parts)
            if is_main:
                self._join()
        if is_main:
            shutil.rmtree(self.folder)

    def share(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[Chunk, list[Decoded]]]:
        """One process's chunks that are not done, each decoded while the one before is scored."""
        transform, size = required(self.predictor.guard.transform), self.batch_size

        def decoded(chunk: Chunk) -> tuple[Chunk, list[Decoded]]:
            batches = (chunk.images[at : at + size] for at in range(0, len(chunk.images), size))
            return chunk, [decode(each, transform, self.sources.jpeg_decoder) for each in batches]

        mine = (chunk for number, chunk in enumerate(self._chunks()) if number % processes == rank)
        left = (chunk for chunk in mine if not (self._resume and chunk.file.exists()))
        return iter(Prefetcher(decoded, left, threads=1))

    def score(self, chunk: Chunk, parts: list[Decoded]) -> None:
        lines: list[Any] = []
        for part in parts:
            names = chunk.names[len(lines) :][: self.batch_size]
            for name, row in zip(names, self.predictor.rows_or_errors(names, part), strict=True):
                if isinstance(row, InputError):
                    refuse_unreadable(row, self.sources.skip_unreadable)
                    cause = str(row).rpartition(f"{Path(name).name}: ")[2]
                    lines.append([name, *[None] * (len(COLUMNS) - 1), cause])
                else:
                    lines.append([*row, None])
        write(chunk.file, csv_text(lines).encode(errors="backslashreplace"))

    def _images(self) -> Iterator[tuple[str, Any]]:
        return (pair for path in self.paths for pair in named_images(path, self.sources))

    def _chunks(self) -> Iterator[Chunk]:
        named = self._images()
        while part := list(islice(named, self._notes["chunk"])):
            names, images = zip(*part, strict=True)
            key = [self._notes["guard"], self.sources.jpeg_decoder, names, [*map(_version, images)]]
            self._files.append(self.folder / f"{hash_of(key)}.csv")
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
                table.write(content := file.read_bytes())
                verdicts.update(row[-2] for row in csv.reader(io.StringIO(content.decode(), "")))
        if count := verdicts["True"] + verdicts["False"]:
            log(
                wrapped(
                    [rejections_text(verdicts["True"], count, self.predictor.guard.calibrated())]
                )
            )
        if verdicts[""]:
            warn(f"{verdicts['']:,} images are unreadable. The column 'error' gives each reason.")
        log(f"Wrote {self.out}")


def _version(image: Any) -> Any:
    """A file's size and date; the content of an array, or of a file that has just been unpacked."""
    if not isinstance(image, Path):
        return content_keys([image.tobytes()], image.shape).item()
    if not image.is_file():
        return None
    if is_scratch(image):
        return content_keys([image.read_bytes()], None).item()
    return (status := image.stat()).st_size, status.st_mtime_ns
