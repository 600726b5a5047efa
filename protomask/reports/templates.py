"""Rendering the HTML templates in html/. Text is escaped, and images are embedded in the page."""

import base64
import io
from typing import Any

import jinja2
from PIL import Image


def render(name: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("protomask.reports", "html"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["embed"] = _embed
    return environment.get_template(name).render(**values)


class Png(bytes):
    """The content of a PNG file."""


def png(image: Image.Image) -> Png:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return Png(buffer.getvalue())


def _embed(image: Image.Image | bytes) -> str:
    """Encode an image as a data URL, for embedding in an HTML page.

    `image` may be a PIL image, a `Png`, or plain bytes, which must hold a JPEG file.
    """
    content = image if isinstance(image, bytes) else png(image)
    kind = "png" if isinstance(content, Png) else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
