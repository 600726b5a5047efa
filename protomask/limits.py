"""Sizes past which input is refused at once. docs/data.md lists them for users."""

IMAGE_PIXELS = 150_000_000
INPUT_SIDE = 4096
ARRAY_BYTES = 16 * 2**30
ARCHIVE_BYTES = 64 * 2**30
ARCHIVE_MEMBERS = 2_000_000
LIST_BYTES = 2**30
SETTINGS_BYTES = 256 * 2**10
SETTINGS_ALIASES = 10
DENSENET_DEPTH = 1000
CLASSES = 1_000_000
MODEL_SETTINGS_BYTES = 32 * 2**20
RESAMPLES = 100_000
TABLE_ROWS = 5_000_000
TABLE_COLUMNS = 2000
ONNX_BYTES = 2**31 - 2**24
#: For a detector that holds features x features matrices.
COVARIANCE_FEATURES = 26_000
PATCHES = 16_384
GRID_POINTS = 1000
#: The server's default limit for one image. It admits a photograph of 24 megapixels.
SERVED_IMAGE_PIXELS = 25_000_000
#: All images of a form together may have this many times the pixels of the limit for one.
FORM_PIXELS_FACTOR = 4
#: The longer side of a heatmap in the server's reply.
SERVED_HEATMAP_SIDE = 2048
FORM_FILES = 256
UPLOAD_SECONDS = 30
