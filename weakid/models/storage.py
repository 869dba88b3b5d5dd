"""The address of `restore` that every saved file names. The code is in `weakid.storage`."""

from weakid.storage.files import FORMAT_VERSION, restore

__all__ = ["FORMAT_VERSION", "restore"]
