"""Saved files: a registry of records, their encoding in plain values, and the old formats.

A public object pickles as one call of ``weakid.models.storage.restore`` on a format version and a
payload of bytes. The payload holds Python's own types only, and knows weakid's classes by tags, so
classes can move, and a file does not depend on the versions of NumPy and pandas that wrote it.
"""
