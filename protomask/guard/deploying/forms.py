"""Parsing the files of a multipart form upload, without silently losing or corrupting any.

Starlette's own parser accepts a truncated form, and decodes a file without a name as text. So this
module uses the underlying multipart parser directly.
"""

import re
from dataclasses import dataclass, field

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from protomask import limits
from protomask.errors import InputError

_MOST_PARTS = limits.FORM_FILES + 1000
#: Every image format has control characters near its start, except the text variants of PPM.
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x1f]|\AP[1-6]\s")


@dataclass
class _Part:
    """One file or field of a multipart form. The names of its headers are in lower case."""

    headers: dict[bytes, bytes] = field(default_factory=dict)
    content: bytearray = field(default_factory=bytearray)

    def parameter(self, name: bytes) -> str | None:
        """Return a parameter of the Content-Disposition header, such as the file name."""
        _, parameters = parse_options_header(self.headers.get(b"content-disposition"))
        if name not in parameters:
            return None
        return parameters[name].decode(errors="replace")

    @property
    def media_type(self) -> bytes:
        media_type, _ = parse_options_header(self.headers.get(b"content-type", b"text/plain"))
        return media_type.lower()

    @property
    def is_file(self) -> bool:
        """Whether this form part is a file: it has a file name, or its content is not text."""
        if self.parameter(b"filename") is not None:
            return True
        if self.media_type not in (b"text/plain", b"application/json"):
            return True
        return _NOT_TEXT.search(self.content) is not None


class _Collector:
    """Collects the parts of a multipart form from the callbacks of a streaming parser."""

    def __init__(self) -> None:
        self.parts: list[_Part] = []
        self.has_ended = False
        self._header_name = b""
        self._header_value = b""

    def parse(self, body: bytes, boundary: bytes) -> None:
        parser = MultipartParser(
            boundary,
            {
                "on_part_begin": self._begin_part,
                "on_header_field": self._add_to_header_name,
                "on_header_value": self._add_to_header_value,
                "on_header_end": self._end_header,
                "on_part_data": self._add_to_content,
                "on_end": self._end_form,
            },
        )
        parser.write(body)
        parser.finalize()

    def _begin_part(self) -> None:
        if len(self.parts) == _MOST_PARTS:
            raise InputError(f"The form is past the limit of {_MOST_PARTS:,} files and fields.")
        self.parts.append(_Part())

    def _add_to_header_name(self, data: bytes, start: int, end: int) -> None:
        self._header_name += data[start:end]

    def _add_to_header_value(self, data: bytes, start: int, end: int) -> None:
        self._header_value += data[start:end]

    def _end_header(self) -> None:
        self.parts[-1].headers[self._header_name.lower()] = self._header_value
        self._header_name = b""
        self._header_value = b""

    def _add_to_content(self, data: bytes, start: int, end: int) -> None:
        self.parts[-1].content += data[start:end]

    def _end_form(self) -> None:
        self.has_ended = True


def form_files(body: bytes, content_type: str) -> list[tuple[str, bytes]]:
    """Return a `(file name, content)` pair for each file uploaded in a multipart HTTP form.

    Files without a name are named by their position among the files, such as `#0` for the first.
    Plain text fields are ignored.
    """
    parts = _parts(body, content_type)
    # If one part of the field `images` is a file, treat all parts of that field as files. A broken
    # upload that looks like text then gets an error in the reply, instead of being dropped.
    file_fields = {part.parameter(b"name") for part in parts if part.is_file}
    files = [part for part in parts if part.parameter(b"name") in file_fields]
    if not files:
        raise InputError("The form holds no file. A path or a URL is never opened.")
    if len(files) > limits.FORM_FILES:
        raise InputError(f"The form is past the limit of {limits.FORM_FILES} files.")
    return [
        (part.parameter(b"filename") or f"#{position}", bytes(part.content))
        for position, part in enumerate(files)
    ]


def _parts(body: bytes, content_type: str) -> list[_Part]:
    """Parse the body of a multipart HTTP form, and return all of its files and text fields.

    Raise an error if the form is truncated, nested or malformed, so that no uploaded image is
    silently lost.
    """
    _, parameters = parse_options_header(content_type)
    boundary = parameters.get(b"boundary")
    if not boundary:
        raise InputError("The form's Content-Type header names no boundary.")

    form = _Collector()
    try:
        form.parse(body, boundary)
    except FormParserError:
        raise InputError("The form is malformed.") from None
    if not form.has_ended:
        raise InputError("The form is cut off before its closing boundary. Send it again.")

    # The parser ignores what follows a closing boundary, and a boundary after a bare line feed.
    opening = rb"--" + re.escape(boundary) + rb"[ \t]*\r?\ncontent-"
    announced = sum(1 for _ in re.finditer(opening, body, re.IGNORECASE))
    if announced > len(form.parts):
        raise InputError(
            "The form is malformed: a part follows the closing boundary, "
            "or a boundary's line does not begin and end with CRLF."
        )
    if any(part.media_type.startswith(b"multipart/") for part in form.parts):
        raise InputError("The form holds a nested form. Send each file as a part of its own.")
    return form.parts
