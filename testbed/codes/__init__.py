"""Codebooks: which signs each receiver sends. Nothing here knows of samples."""

from testbed.codes.book import Codebook, codebook

__all__ = ["Codebook", "codebook"]
