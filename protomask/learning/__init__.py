"""The steps of `learn`: splitting embedded images, fitting a guard, and reporting on it.

A guard is a classifier together with an OOD detector and a threshold. "Known" images are those that
it should accept, and "examples" are images that it is taught to reject. A "group" is the images
that show the same object. An image is "cross-fitted" if it is scored by a fit that left its group
out.
"""
