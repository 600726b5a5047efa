"""HTML from the templates in html/. Users' text is escaped, and images are embedded."""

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


def png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def _embed(image: Image.Image | bytes) -> str:
    """Bytes are a JPEG file."""
    kind, content = ("jpeg", image) if isinstance(image, bytes) else ("png", png(image))
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
