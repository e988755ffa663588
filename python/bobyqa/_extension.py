"""The compiled extension, under a name that the check on imports can follow."""

from . import _core as core

__all__ = ["core"]
