"""Size limits above which input is rejected with an error. docs/data.md lists them for users."""

#: The number of pixels in one image.
IMAGE_PIXELS = 150_000_000
#: The height or width of a model's input, in pixels.
INPUT_SIDE = 4096
#: The unpacked size of an array file or a weights file.
ARRAY_BYTES = 16 * 2**30
#: The unpacked size of an archive, and the number of files in it.
ARCHIVE_BYTES = 64 * 2**30
ARCHIVE_MEMBERS = 2_000_000
#: The size of a table, an image list or a file of class names.
LIST_BYTES = 2**30
#: The size of a settings file, and the number of YAML aliases in it.
SETTINGS_BYTES = 256 * 2**10
SETTINGS_ALIASES = 10
DENSENET_DEPTH = 1000
CLASSES = 1_000_000
#: The size of a pretrained model's JSON configuration file.
MODEL_SETTINGS_BYTES = 32 * 2**20
#: The number of bootstrap resamples.
RESAMPLES = 100_000
TABLE_ROWS = 5_000_000
TABLE_COLUMNS = 2000
#: The size of the tensors in an ONNX file. The format allows 2 GiB, including the graph.
ONNX_BYTES = 2**31 - 2**24
#: The feature dimension D, for a detector that stores D x D covariance matrices.
COVARIANCE_FEATURES = 26_000
#: The number of patches per image in defect detection.
PATCHES = 16_384
#: The number of combinations in a grid search over a detector's settings.
GRID_POINTS = 1000
#: The server's default limit for one image. It admits a photograph of 24 megapixels.
SERVED_IMAGE_PIXELS = 25_000_000
#: The images of one multipart form may together have this many times the pixel limit of one image.
FORM_PIXELS_FACTOR = 4
#: The longer side of a heatmap in the server's reply.
SERVED_HEATMAP_SIDE = 2048
#: The number of files in one multipart form.
FORM_FILES = 256
#: The time that a client may take to send a request's body.
UPLOAD_SECONDS = 30
