"""Turning counts, controllers' logs and lists of vehicles, made into a demand file and a layout."""

from rsu.files.counts.account import Account
from rsu.files.counts.choices import Choices
from rsu.files.counts.conversion import convert

__all__ = ["Account", "Choices", "convert"]
