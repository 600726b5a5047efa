"""A resumable job that writes the predictions for any number of image files to one CSV file.

The images are processed in chunks, which can be divided among several processes. Each chunk's rows
and heatmaps are written to a hidden folder beside the CSV file. A chunk's file is named by a hash
of the guard and the image names, and it records a hash of the images' content. So any process or
later run can tell whether a chunk is finished, and an image that has changed is processed again.
"""

import hashlib
import json
import re
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

from torch import nn

from protomask.data.batching import Prefetcher
from protomask.data.preprocessing.batches import required
from protomask.data.scanning import Decoded, decode, named_images
from protomask.data.sources import Sources
from protomask.engine.cache import hash_of, read_notes
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option, some, warn
from protomask.files import (
    atomic,
    csv_text,
    has_signature,
    locked_folder,
    output_file,
    write,
)
from protomask.guard.deploying.chunks import (
    Chunk,
    Summary,
    content_of_images,
    staged_map,
    stamp_of_images,
    summary_of,
    version_of,
)
from protomask.guard.heatmaps import MapsFolder
from protomask.guard.judge import Judge
from protomask.guard.predicting import Judged, Predictor, refuse_unreadable
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.outputs.drawings import write_drawing
from protomask.outputs.folders import move_aside
from protomask.reports.text import plural, wrapped
from protomask.reports.verdicts import COLUMNS, DEFECT_COLUMNS, columns_of

#: The names of the files that a job writes in its hidden folder.
_OWN_FILES = re.compile(r"job\.json|[0-9a-f]{32}\.(csv|rows|\d+\.map)|\.[0-9a-f]{32}\.partial")
_RECORD_VERSION = 1


class BatchJob:
    """A resumable job that runs a guard on image files and writes the results to one CSV file.

    It implements `Guard.predict_to_csv`, which describes the options.
    """

    def __init__(
        self,
        judge: Judge,
        runtime: Runtime,
        paths: list[Any],
        sources: Sources,
        out: Path,
        maps_folder: MapsFolder | None,
        resume: bool,
    ) -> None:
        self.predictor, self._loop = Predictor(judge, runtime), runtime.loop
        self.paths, self.sources, self.out = paths, sources, out
        self.maps_folder = maps_folder
        self.record = output_file(out.with_name(f"{out.name}.json"), "record of a batch job")
        self.folder = out.with_name(f".{out.name}.parts")
        self.batch_size = self.predictor.batch_size
        self.columns = [*COLUMNS, "error", *(DEFECT_COLUMNS if judge.has_maps else ())]

        earlier = read_notes(self.folder / "job.json") if resume else {}
        identity = hash_of([judge.id, self.columns, Summary._fields])
        notes = {"identity": identity, "guard": judge.id, "chunk": self.batch_size}
        self._notes: dict[str, Any] = notes | earlier
        if self._notes["identity"] != identity:
            begun_with = f" ({earlier['guard']})" if "guard" in earlier else ""
            raise InputError(
                f"{out} was begun with another guard{begun_with}. Give that one, or start again "
                f"without {option('resume', True)}."
            )
        self._resume, self._files = resume, list[Path]()

    @property
    def model(self) -> nn.Module:
        """The classifier and its OOD detector, as one module.

        If the job runs in several processes, each of them moves this module to its own device.
        """
        return self.predictor.judge.detector_set

    def run(self) -> None:
        """Run the guard on the job's images, and write the predictions to one CSV file.

        The images are processed in chunks, and chunks that an interrupted run has finished are
        skipped. Several processes may share the chunks, but only the main one writes the CSV file.
        """
        if not self._loop.is_main:
            self._score_chunks()
            return
        with ExitStack() as locks:
            locks.enter_context(locked_folder(self.folder))
            if self.maps_folder:
                locks.enter_context(self.maps_folder.claimed(self.paths))
            log(f"Guard: {self.predictor.judge.id}")
            write(self.folder / "job.json", json.dumps(self._notes))
            earlier = {version_of(file) for file in self.folder.glob("*.rows")}
            self._score_chunks()
            self._check_complete()
            if self.maps_folder:
                self._deliver_maps(self.maps_folder)
            self._report(self._join(earlier))
        self._remove_folder()

    def _score_chunks(self) -> None:
        # The image count decides whether the model is optimised. Finished chunks are counted too,
        # so that a resumed run makes the same choice.
        self.predictor.extractor.expect(sum(1 for _ in islice(self._images(), 10_000)))
        self._loop.score_chunks(self)

    def share(self, rank: int, processes: int) -> Iterator[tuple[Chunk, list[Decoded]]]:
        """Yield the chunks of images that process number `rank` still has to score.

        Each item is a pair: the chunk, and a list of its decoded image batches. A background thread
        decodes the next chunk while the caller scores the current one.
        """
        transform, size = required(self.predictor.judge.transform), self.batch_size

        def decoded(chunk: Chunk) -> tuple[Chunk, list[Decoded]]:
            chunk = chunk._replace(
                stamp=stamp_of_images(chunk.images), content=content_of_images(chunk.images)
            )
            batches = (chunk.images[at : at + size] for at in range(0, len(chunk.images), size))
            return chunk, [decode(each, transform, self.sources.jpeg_decoder) for each in batches]

        mine = (chunk for number, chunk in enumerate(self._chunks()) if number % processes == rank)
        left = (chunk for chunk in mine if not (self._resume and self._is_done(chunk)))
        return iter(Prefetcher(decoded, left, threads=1))

    def score(self, chunk: Chunk, parts: list[Decoded]) -> None:
        """Run the guard on one chunk of a job's images, and save the results to temporary files.

        `parts` holds the chunk's images, decoded and in batches. The results are one CSV row per
        image, and any requested heatmaps.
        """
        answers: list[Judged | InputError] = []
        for part in parts:
            names = chunk.names[len(answers) :][: self.batch_size]
            answers += self.predictor.judged_or_errors(names, part)

        # Delete any earlier rows first, because their heatmaps are about to be overwritten.
        chunk.file.unlink(missing_ok=True)
        lines, unreadable, rejected, maps = [], [], [], {}
        for place, (name, answer) in enumerate(zip(chunk.names, answers, strict=True)):
            lines.append(self._line(name, answer))
            if isinstance(answer, InputError):
                refuse_unreadable(answer, self.sources.skip_unreadable)
                unreadable.append(place)
                continue
            if answer.row.is_ood:
                rejected.append(place)
            if self.maps_folder and self.maps_folder.wants(answer.row.is_ood):
                heatmap = self.predictor.heatmap(chunk.images[place], answer)
                write_drawing(staged_map(chunk.file, place), heatmap)
                maps[place] = name

        summary = Summary(
            chunk.stamp, chunk.content, len(lines), unreadable, rejected, list(maps.items())
        )
        text = f"{json.dumps(summary._asdict())}\n{csv_text(lines)}"
        # The rows are written after the heatmaps, because their file marks the chunk as finished.
        write(chunk.file, text.encode(errors="backslashreplace"))

    def _line(self, name: str, answer: Judged | InputError) -> list[Any]:
        """Return the CSV cells for one image, given its prediction or the error from reading it."""
        if isinstance(answer, InputError):
            cause = str(answer).rpartition(f"{Path(name).name}: ")[2]
            cells: dict[str, Any] = {"path": name, "error": cause}
        else:
            cells = dict(zip(columns_of(answer.row), answer.row, strict=True))
        return [cells.get(column) for column in self.columns]

    def _is_done(self, chunk: Chunk) -> bool:
        """Return whether a resumed job can skip this chunk of images, and reuse its saved results.

        That requires the images to be unchanged, and all requested heatmaps to exist. Any image
        that was skipped as unreadable must still be unreadable, with `skip_unreadable` still on.
        """
        if not chunk.file.exists():
            return False
        summary = summary_of(chunk.file)
        if not self._has_maps(chunk.file, summary):
            return False
        is_untouched = summary.stamp is not None and summary.stamp == stamp_of_images(chunk.images)
        if not is_untouched and summary.content != content_of_images(chunk.images):
            return False
        failed = [chunk.images[at] for at in summary.unreadable]
        if not failed:
            return True
        if not self.sources.skip_unreadable:
            return False
        retried = decode(
            failed, required(self.predictor.judge.transform), self.sources.jpeg_decoder
        )
        return len(retried.errors) == len(failed)

    def _has_maps(self, file: Path, summary: Summary) -> bool:
        """Return whether every requested heatmap has been saved for one chunk of a job's images.

        `file` is the chunk's result file, and `summary` is the metadata from that file.
        """
        if not self.maps_folder:
            return True
        readable = set(range(summary.images)) - set(summary.unreadable)
        wanted = {at for at in readable if self.maps_folder.wants(at in summary.rejected)}
        return wanted <= {at for at, _ in summary.maps if staged_map(file, at).exists()}

    def _remove_folder(self) -> None:
        """Delete the job's temporary files, and then their hidden folder if it is empty."""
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

    def _check_complete(self) -> None:
        if not self._files:
            raise InputError(f"There is no image in {some(self.paths)}.")
        if not all(file.exists() for file in self._files):
            raise InputError(
                "The images changed while the job was running. "
                f"Run it again with {option('resume', True)}."
            )

    def _deliver_maps(self, folder: MapsFolder) -> None:
        """Move a finished job's heatmaps from its temporary folder to the output `folder`.

        Each heatmap's new file name includes the number of its image's row in the output CSV file.
        """
        folder.move_earlier_aside()
        delivered: dict[Path, Path] = {}
        first_row = 1
        for file in self._files:
            summary = summary_of(file)
            for place, name in summary.maps:
                if not folder.wants(place in summary.rejected):
                    continue
                staged = staged_map(file, place)
                target = folder.file_for(first_row + place, name)
                # If the same files were given twice, two chunks share one result file.
                if staged in delivered:
                    write(target, delivered[staged].read_bytes())
                else:
                    shutil.move(staged, target)
                    delivered[staged] = target
            first_row += summary.images

    def _join(self, earlier: set[tuple[int, int]]) -> Counter[str]:
        """Merge the result files of a job's chunks into one CSV file, and write a JSON summary.

        Return the number of images under each of these keys:

        - `rows`: all images.
        - `rejected`: the images that were rejected as OOD.
        - `unreadable`: the images that failed to decode.
        - `kept`: the images whose results were reused from an interrupted run.

        `earlier` is used to count `kept`. It identifies the result files that existed before this
        run, each by its (inode, modification time) pair.
        """
        counts = Counter[str]()
        header = csv_text([self.columns]).encode()
        digest = hashlib.sha256(header)
        with atomic(self.out) as table:
            table.write(header)
            for file in self._files:
                _, _, rows = file.read_bytes().partition(b"\n")
                table.write(rows)
                digest.update(rows)
                summary = summary_of(file)
                counts["rows"] += summary.images
                counts["rejected"] += len(summary.rejected)
                counts["unreadable"] += len(summary.unreadable)
                if version_of(file) in earlier:
                    counts["kept"] += summary.images
            # An existing table may hold the results for other images, so it is kept.
            if has_signature("table of verdicts", self.out):
                place = move_aside(self.out.parent, [self.out.name, self.record.name])
                log(f"Moved the earlier table to {place}")
            # The JSON record of a table that the user has renamed may still be here.
            else:
                move_aside(self.out.parent, [self.record.name])
            self._write_record(digest.hexdigest(), counts)
        return counts

    def _write_record(self, table_hash: str, counts: Counter[str]) -> None:
        record = {
            "format_version": _RECORD_VERSION,
            "guard": self.predictor.judge.id,
            "table_sha256": table_hash,
            "rows": counts["rows"],
            "rejected": counts["rejected"],
            "unreadable": counts["unreadable"],
        }
        write(self.record, json.dumps(record) + "\n")

    def _report(self, counts: Counter[str]) -> None:
        if self._resume:
            log(f"Kept {counts['kept']:,} of the {counts['rows']:,} rows from an earlier run.")
            if not counts["kept"]:
                log("No earlier result could be reused, so every image was judged afresh.")
        if judged := counts["rows"] - counts["unreadable"]:
            finding = rejections_text(counts["rejected"], judged, self.predictor.judge.thresholds)
            log(wrapped([finding]))
        if unreadable := counts["unreadable"]:
            warn(f"Found {plural(unreadable, 'unreadable image')}. The column 'error' says why.")
        maps = f", and the maps in {self.maps_folder.path}" if self.maps_folder else ""
        log(f"Wrote {self.out} and its record {self.record}{maps}")
